"""Figures 4, 5 and 12: smoothing filters."""

from ..panels import _tiles as tiles
from ..panels._runs import Run
from ..panels._scene import Scene

HEAD = "The head is our stand-in for the paper's MR slice."


def case(name: str, label: bool = True) -> Run:
    """One of the paper's three cases for compression."""
    title, filter_name, t, lam, diffusivity = {
        "pm": ("Isotropic PM", "nonlinear", 190, 3, "perona-malik"),
        "we": ("Isotropic We", "nonlinear", 15000, 5, "weickert"),
        "eed": ("EED PM", "edge-enhancing", 280, 3, "perona-malik"),
    }[name]
    if not label:
        return Run(name, filter_name, t=t, lam=lam, diffusivity=diffusivity)
    return Run(
        name,
        filter_name,
        title,
        prefix=f"{name}_",
        fixed={"diffusivity": diffusivity},
        t=t,
        lam=lam,
    )


def three_philosophies() -> Scene:
    return Scene(
        caption="All three filters leave these stripes as they are, for different reasons. "
        "Diffusion averages within one stripe, the bilateral filter also reaches the stripes "
        "nearby, and NL means collects like edges from everywhere. The image is our own drawing.",
        image="corners",
        pixel=(47.5 / 128, 84 / 128),
        runs=[
            Run(
                "nld",
                "nonlinear",
                "Diffusion",
                prefix="nld_",
                diffusivity="weickert",
                t=150,
                lam=0.3,
                sigma=0,
            ),
            Run("bil", "bilateral", "Bilateral", prefix="bil_"),
            Run("nlm", "nl-means", "NL means", prefix="nlm_"),
        ],
        rows=[
            [
                tiles.image(),
                tiles.drain("nld", "Diffusion, drain echo"),
                tiles.drain("bil", "Bilateral, drain echo"),
                tiles.drain("nlm", "NL means, drain echo"),
            ]
        ],
        start={"joint": True},
    )


def segments() -> Scene:
    return Scene(
        caption="After a long time the result is a cartoon, and a source echo is flat on the "
        f"segment of its pixel. The last view has a cursor of its own. {HEAD}",
        pixel=(120 / 256, 72 / 256, 100 / 256, 185 / 256),
        runs=[case("we", label=False)],
        rows=[
            [
                tiles.image(),
                tiles.result("we", "Filtered"),
                tiles.source("we", "First source echo"),
                tiles.source("we", "Second source echo", cursor=("x2", "y2")),
            ]
        ],
    )


def three_cases() -> Scene:
    runs = [case("pm"), case("we"), case("eed")]
    return Scene(
        caption="Three filters that smooth about equally much, and whose matrices compress very "
        f"differently. PM and We are the Perona–Malik and Weickert diffusivities. {HEAD}",
        runs=runs,
        rows=[[tiles.image(), *(tiles.result(run.name, run.label) for run in runs)]],
        echo_tools=False,
    )
