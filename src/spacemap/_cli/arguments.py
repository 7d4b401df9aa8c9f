"""The command's arguments. Nothing slow is imported here, so that ``--help`` is instant."""

from argparse import SUPPRESS, ArgumentParser
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

RECOMPUTE = {"auto": "auto", "yes": True, "no": False}

# Passed on to `sm.tl.spacemap` only when given, so that the defaults are stated in one place.
MAP_OPTIONS: dict[str, dict[str, Any]] = {
    "flavor": {"choices": ["balanced", "paper"], "help": "the method (default: balanced)"},
    "n_components": {"type": int, "metavar": "N", "help": "dimensions of the map (default: 2)"},
    "n_near": {"type": int, "metavar": "N", "help": "neighbours in the near field"},
    "n_middle": {"type": int, "metavar": "N", "help": "neighbours in the middle field"},
    "eta": {"type": float, "metavar": "X", "help": "similarity at the border between the fields"},
    "d_local": {"type": float, "metavar": "X", "help": "local dimension, instead of its estimate"},
    "d_global": {"type": float, "metavar": "X", "help": "global dimension, instead of its estimate"},
    "density": {"type": float, "metavar": "X", "help": "how strongly density is shown"},
    "repulsion": {"type": float, "metavar": "X", "help": "how strongly cells push each other away"},
    "anchor": {"type": float, "metavar": "X", "help": "how strongly the global arrangement is held"},
    "fit_size": {"type": int, "metavar": "N", "help": "lay out N cells, and place the others in chunks"},
    "n_epochs": {"type": int, "metavar": "N", "help": "steps of the layout"},
    "init_pos": {"metavar": "NAME", "help": "pca, spectral, paga, random, or a key of obsm"},
    "key_added": {"metavar": "KEY", "help": "write obsm['X_KEY'] (default: spacemap)"},
}
# Passed on to the map and to the bridges alike.
INPUT_OPTIONS: dict[str, dict[str, Any]] = {
    "use_rep": {"metavar": "KEY", "help": "a key of obsm, or X (default: what the graph was built on)"},
    "n_pcs": {"type": int, "metavar": "N", "help": "leading columns of the representation to use"},
    "metric": {"metavar": "NAME", "help": "euclidean, cosine, ... (default: the stored graph's)"},
    "neighbors_key": {"metavar": "KEY", "help": "the stored graph to use"},
    "recompute": {"choices": list(RECOMPUTE), "help": "search neighbours again (default: if need be)"},
    "depth": {
        "metavar": "COLUMN",
        "help": "library sizes in obs, or none (default: auto, which looks for them)",
    },
    "random_state": {"type": int, "metavar": "N", "help": "the seed (default: 0)"},
    "n_jobs": {
        "type": int,
        "metavar": "N",
        "help": "threads (default: every CPU allowed, up to OMP_NUM_THREADS)",
    },
}
BRIDGE_OPTIONS: dict[str, dict[str, Any]] = {
    "groupby": {"metavar": "COLUMN", "help": "also find and print the links between these groups of obs"},
    "counts": {"metavar": "LAYER", "help": "raw counts (a layer, or X), to check bridges for doublets"},
    "batch_key": {"metavar": "COLUMN", "help": "batches in obs, to check bridges against"},
    "doublet_rate": {"type": float, "metavar": "X", "help": "share of droplets with two cells; 0 for plates"},
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spacemap: error: {message} (see `{self.prog} --help`)\n")


def parser() -> ArgumentParser:
    """The parser of all subcommands."""
    # No abbreviations: a pipeline that used one would break when a flag is added.
    root = _Parser(prog="spacemap", description="Maps of single cells.", allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"spacemap {version('spacemap')}")
    commands = root.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="map scanpy's blood cells and save a picture", allow_abbrev=False)
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("spacemap_demo.png"),
        metavar="FILE",
        help="the picture (default: %(default)s)",
    )

    commands.add_parser("compile", help="compile the code now, as when building an image", allow_abbrev=False)

    embed = commands.add_parser(
        "embed",
        help="add a map to an .h5ad or .h5mu file, or to a zarr store",
        description="Copy IN to OUT and add a map. OUT appears only once it is complete.",
        allow_abbrev=False,
    )
    embed.add_argument(
        "input", type=Path, metavar="IN", help="an .h5ad, .h5mu or .zarr.zip file, or a zarr folder"
    )
    embed.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="ends in .h5ad, .h5mu or .zarr"
    )
    embed.add_argument("--plot", type=Path, metavar="FILE", help="also save a picture (.png, .pdf or .svg)")
    embed.add_argument(
        "--color",
        metavar="NAME",
        help="colour it by this column of obs or gene (default: --groupby, with its links)",
    )
    embed.add_argument(
        "--split-by", metavar="COLUMN", help="draw a panel for each value of this column of obs"
    )
    embed.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the chunks of --fit-size on this Dask cluster"
    )
    embed.add_argument("-q", "--quiet", action="store_true", help="print warnings and errors only")
    for title, options in (("map", MAP_OPTIONS), ("input", INPUT_OPTIONS), ("bridges", BRIDGE_OPTIONS)):
        group = embed.add_argument_group(title)
        for name, details in options.items():
            group.add_argument(f"--{name.replace('_', '-')}", default=SUPPRESS, **details)
    return root
