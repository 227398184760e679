from argparse import Namespace

import pytest

from rgf_mpi.cli.data_flags import data_files
from rgf_mpi.readers.data import DataOptions, read_table, reconcile


@pytest.fixture
def load_all():
    """Do what the agents of a job do together. Returns the layout and each agent's (features, labels)."""

    def load_all(pattern, size=1, classify=True, **flags):
        options = DataOptions(classify, **flags)
        files = data_files(Namespace(data=[str(pattern)]), size)
        shares = (
            [(file, 0, 1) for file in files] if len(files) > 1 else [(*files, r, size) for r in range(size)]
        )
        tables = [read_table(*share, options) for share in shares]
        layout = reconcile([table.schema() for table in tables], options, tables[0].outline())
        return layout, [table.arrange(layout) for table in tables]

    return load_all


@pytest.fixture
def load_sites(tmp_path, load_all):
    """Give each agent one of the texts as its file. Returns the layout, and all rows and labels as lists."""

    def load_sites(*texts, **flags):
        for rank, text in enumerate(texts):
            (tmp_path / f"site{rank:02d}").write_bytes(text if isinstance(text, bytes) else text.encode())
        layout, parts = load_all(tmp_path / "site{rank:02d}", len(texts), **flags)
        assert all(features.shape == (len(labels), layout.dim) for features, labels in parts)
        rows = [row for features, _ in parts for row in features.tolist()]
        return layout, rows, [label for _, labels in parts for label in labels.tolist()]

    return load_sites
