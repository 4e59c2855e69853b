"""The filters that panels offer. A new module joins them by its `FILTERS`."""

from . import averages, coherence, diffusion, flow, guided, inpainting, osmosis, total_variation

CATALOGUE = {
    entry.name: entry
    for module in (
        diffusion,
        coherence,
        total_variation,
        averages,
        guided,
        inpainting,
        osmosis,
        flow,
    )
    for entry in module.FILTERS
}
