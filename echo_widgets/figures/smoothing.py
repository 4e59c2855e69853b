"""Figures 4, 5 and 12: smoothing filters."""

from ..panels.compute.arrangement import Arrangement
from ..panels.compute.filtering import Filtering
from ..panels.state.start import Start
from ..panels.views import echoes, images
from ..render.board import Place

HEAD = "The head is our stand-in for the paper's MR slice."


def case(name: str, label: bool = True) -> Filtering:
    """One of the paper's three cases for compression."""
    title, kind, t, lam, diffusivity = {
        "pm": ("Isotropic PM", "nonlinear", 190, 3, "perona-malik"),
        "we": ("Isotropic We", "nonlinear", 15000, 5, "weickert"),
        "eed": ("EED PM", "edge-enhancing", 280, 3, "perona-malik"),
    }[name]
    start, model = {"t": t, "lam": lam}, {"diffusivity": diffusivity}
    if not label:
        return Filtering(name, kind, start={**start, **model})
    return Filtering(name, kind, title, prefix=f"{name}_", fixed=model, start=start)


def three_philosophies() -> Arrangement:
    diffusion = {"diffusivity": "weickert", "t": 150, "lam": 0.3, "sigma": 0}
    means = {"sigma": 10, "whole_image": True}
    filters = [
        Filtering("nld", "nonlinear", "Diffusion", prefix="nld_", start=diffusion),
        Filtering("bil", "bilateral", "Bilateral", prefix="bil_"),
        Filtering("nlm", "nl-means", "NL means", prefix="nlm_", start=means),
    ]
    return Arrangement(
        [[images.image(), *(echoes.drain(f, f"{f.label}, drain echo") for f in filters)]],
        filters,
        Start("corners", values={"joint": True, "lens": False}, pixel=(47.5 / 128, 84 / 128)),
        caption="All three filters leave these stripes as they are, for different reasons. "
        "Diffusion averages within one stripe, the bilateral filter also reaches the stripes "
        "nearby, and NL means collects like edges from everywhere. The image is our own drawing.",
    )


def segments() -> Arrangement:
    we = case("we", label=False)
    first = echoes.source(we, "First source echo")
    second = echoes.source(we, "Second source echo", Place(cursor=1))
    return Arrangement(
        [[images.image(), images.result(we, "Filtered"), first, second]],
        [we],
        Start(values={"lens": False}, pixel=(120 / 256, 72 / 256, 100 / 256, 185 / 256)),
        caption="After a long time the result is a cartoon, and a source echo is flat on the "
        f"segment of its pixel. The last view has a cursor of its own. {HEAD}",
    )


def three_cases() -> Arrangement:
    filters = [case("pm"), case("we"), case("eed")]
    return Arrangement(
        [[images.image(), *(images.result(f, f.label) for f in filters)]],
        filters,
        caption="Three filters that smooth about equally much, and whose matrices compress very "
        f"differently. PM and We are the Perona–Malik and Weickert diffusivities. {HEAD}",
    )
