"""The paper's matrices, built from a networkx graph without any of the package's code."""

import networkx as nx
import numpy as np


def graph_of(plan):
    graph = nx.empty_graph(plan.description["nodes"], nx.DiGraph)
    graph.add_edges_from(plan.description["edges"])
    return graph


def uniform_weights(graph):
    hears = nx.to_numpy_array(graph, nodelist=range(len(graph))).T
    np.fill_diagonal(hears, 1)
    return hears / hears.sum(axis=1, keepdims=True), hears / hears.sum(axis=0)


def dense_gap(weights, epsilon):
    row, column = weights
    size = len(row)
    eye = np.eye(size)
    matrix = np.block([[row, epsilon * eye], [eye - row, column - epsilon * eye]])
    limit = np.vstack([np.full((size, 2 * size), 1 / size), np.zeros((size, 2 * size))])
    return 1 - np.abs(np.linalg.eigvals(matrix - limit)).max()


def dense_mixing_gap(weights):
    return 1 - max(np.sort(np.abs(np.linalg.eigvals(matrix)))[-2] for matrix in weights)


def ring_with_chords(size, chords, seed):
    graph = nx.cycle_graph(size, nx.DiGraph)
    graph.add_edges_from(np.random.default_rng(seed).integers(size, size=(chords, 2)).tolist())
    return graph
