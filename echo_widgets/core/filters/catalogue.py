"""The filters that panels offer. A new module joins them by its `FILTERS`."""

from . import averages, diffusion, flow, guided, inpainting, osmosis

CATALOGUE = {
    entry.name: entry
    for module in (diffusion, averages, guided, inpainting, osmosis, flow)
    for entry in module.FILTERS
}
