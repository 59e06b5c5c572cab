"""For the tests of file readers."""

import svyduck as sd


def saved(tmp_path, content, name="a.CSV"):
    (path := tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows_of(source, names):
    """In sorted order. No two may be alike."""
    table = sd.Design(source, weight="1", df=1, lonely="certainty").total("1", by=names).table
    assert (table["n"] == 1).all()
    return table[:, : len(names)].rows()


def counts_of(source, name):
    table = sd.Design(source, weight="1", df=1, lonely="certainty").total("1", by=name).table
    return dict(zip(table[:, 0], table["n"], strict=True))
