"""Running `spacemap embed`, and looking at what it leaves."""

import anndata as ad

from spacemap._cli import main


def run(*args):
    return main(["embed", *map(str, args), "--n-epochs", "10"])


def load(path):
    return getattr(ad, f"read_{path.suffix[1:]}")(path)


def save(adata, path):
    getattr(adata, f"write_{path.suffix[1:]}")(path)
    return path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def one_line(capture):
    (line,) = capture.readouterr().err.splitlines()
    return line
