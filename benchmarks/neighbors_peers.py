"""Other libraries' searches at the recall of ours, on one thread each. `neighbors.py peers` runs them."""

from collections.abc import Callable, Iterable, Iterator
from time import process_time
from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from spacemap._core.neighbors.search import search
from spacemap._core.runtime.threads import Workers

K = 14  # others in scanpy's default neighbourhood of 15
SAMPLE = 1000
SHARE = 10  # an index is asked for every tenth cell, and that time counts ten times

Query = Callable[[np.ndarray, int], np.ndarray]


class Truth:
    """A sample of cells, and how far their true neighbours reach, by scikit-learn."""

    def __init__(self, points: np.ndarray) -> None:
        self._points, self.rows = points, np.random.default_rng(1).choice(len(points), SAMPLE, replace=False)
        peer = NearestNeighbors(n_neighbors=K + 1, algorithm="brute").fit(points)
        self._reach = peer.kneighbors(points[self.rows])[0][:, -1] * 1.0001

    def recall(self, found: Iterable[np.ndarray]) -> float:
        """The share of the true neighbours in these rows, one for each cell of the sample. Ties count."""
        total = 0
        for row, others, reach in zip(self.rows, found, self._reach, strict=True):
            gaps = self._points[np.setdiff1d(others, [row, -1])] - self._points[row]
            total += min(K, np.sum(np.linalg.norm(gaps, axis=1) <= reach))
        return total / (SAMPLE * K)


def faiss_index(points: np.ndarray, recipe: str) -> Query:
    import faiss

    faiss.omp_set_num_threads(1)
    index = faiss.index_factory(points.shape[1], recipe)
    index.train(points)
    index.add(points)

    def query(queries: np.ndarray, effort: int) -> np.ndarray:
        faiss.ParameterSpace().set_index_parameter(index, "nprobe" if "IVF" in recipe else "efSearch", effort)
        if "RFlat" in recipe:
            index.k_factor = 3
        return index.search(queries, K + 1)[1]

    return query


def usearch_index(points: np.ndarray, _: str) -> Query:
    from usearch.index import Index

    index = Index(ndim=points.shape[1], metric="l2sq", dtype="f32", expansion_add=40)
    index.add(np.arange(len(points)), points, threads=1)

    def query(queries: np.ndarray, effort: int) -> np.ndarray:
        index.expansion_search = effort
        return index.search(queries, K + 1, threads=1).keys.astype(np.int64)

    return query


def timed(call: Callable[..., Any], *args: object, **options: object) -> tuple[Any, float]:
    start = process_time()
    return call(*args, **options), process_time() - start


def runs(points: np.ndarray, truth: Truth, asked: float) -> Iterator[tuple[str, str, float, float]]:
    search(points[:9000], K, seed=0, workers=Workers(1))
    ours, time = timed(search, points, K, seed=0, workers=Workers(1), recall=asked)
    aim = truth.recall(ours.indices[truth.rows])
    yield "spacemap", f"recall={asked}", aim, time

    lists = f"IVF{int(2 * len(points) ** 0.5)}"
    for name, build, recipe, option in (
        ("faiss", faiss_index, f"{lists},Flat", "nprobe"),
        ("faiss", faiss_index, f"{lists},PQ{points.shape[1]}x4fs,RFlat", "nprobe"),
        ("faiss", faiss_index, "HNSW16", "efSearch"),
        ("usearch", usearch_index, "HNSW", "expansion_search"),
    ):
        query, building = timed(build, points, recipe)
        for effort in np.geomspace(16, 512, 25).astype(int).tolist():
            if (recall := truth.recall(query(points[truth.rows], effort))) >= aim - 0.005:
                break
        time = building + SHARE * timed(query, points[::SHARE].copy(), effort)[1]
        yield f"{name} `{recipe}`", f"{option}={effort}", recall, time

    from pynndescent import NNDescent

    NNDescent(points[:2000], n_jobs=1)
    for k in (24, 30, 40):
        index, time = timed(NNDescent, points, n_neighbors=k, n_jobs=1, random_state=0)
        if (recall := truth.recall(index.neighbor_graph[0][truth.rows, : K + 1])) >= aim - 0.005:
            break
    yield "pynndescent", f"n_neighbors={k}", recall, time


def compare(points: np.ndarray, asked: float) -> list[list[str]]:
    """Each peer's effort is raised until its recall is within half a point of ours."""
    with threadpool_limits(1):
        return [
            [name, f"`{setting}`", f"{100 * recall:.1f} %", f"{time:.1f} s"]
            for name, setting, recall, time in runs(points, Truth(points), asked)
        ]
