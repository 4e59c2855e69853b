"""The filters that panels offer. A new module joins them by its `FILTERS`."""

from . import _averages, _diffusion, _flow, _guided, _inpainting, _osmosis

CATALOGUE = {
    entry.name: entry
    for module in (_diffusion, _averages, _guided, _inpainting, _osmosis, _flow)
    for entry in module.FILTERS
}
