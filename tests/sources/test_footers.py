"""The engine plans by the ranges in several files' footers, and no result may rest on them."""

import base64

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal
from pyarrow.parquet import encryption

import svyduck as sd
from svyduck.sources.formats import parquet

ROWS = 600


@pytest.fixture(autouse=True)
def taken_for_large(monkeypatch):
    monkeypatch.setattr(parquet, "_ROWS_PER_BYTE", 0)
    monkeypatch.setattr("svyduck.designs.request.FEWEST_UNCOPIED", 0)


def part(number, **columns):
    """Each has strata and values of its own, beyond the ranges of those before."""
    random = np.random.default_rng(number)
    frame = pl.DataFrame(
        {
            "stratum": random.integers(0, 3, ROWS) + 3 * number,
            "psu": random.integers(0, 2 + number, ROWS),
            "w": random.uniform(1, 2, ROWS),
            "x": random.normal(number, 1, ROWS),
            "X": random.normal(size=ROWS),
            "y": random.integers(0, 2, ROWS),
            "group": random.choice(["a", f"b{number}"], ROWS),
        }
    )
    return frame.with_columns(**columns)


def in_first_row(name, value):
    return pl.when(pl.int_range(ROWS) == 0).then(pl.lit(value, pl.Float64)).otherwise(name)


def saved(folder, parts, without_ranges=()):
    for number, frame in enumerate(parts):
        path, has_ranges = folder / f"{number}.parquet", number not in without_ranges
        pq.write_table(frame.to_arrow(), path, write_statistics=has_ranges, row_group_size=250)
    return folder


def design_of(source):
    return sd.Design(source, strata="stratum", psu="psu", weight="w")


def results_of(source):
    design = design_of(source)
    return [
        design.mean(["x", "X"], by="group"),
        design.where("x > 20 OR x < 1").total("y"),
        design.quantile("x", [0.5, 0.99]),
        design.glm("y ~ x + X + group", family="binomial"),
    ]


@pytest.mark.parametrize("without_ranges", [(), (0,), (1,), (2,)])
@pytest.mark.parametrize(
    "middle",
    [
        part(1),
        part(1, x=in_first_row("x", np.nan)),
        part(1, x=in_first_row("x", None)),
        part(1, x=pl.lit(np.nan)),
        part(1, x=pl.lit(None, pl.Float64), group=pl.lit(None, pl.String)),
        part(1).clear(),
    ],
    ids=["whole", "NaN", "NULL", "all NaN", "all NULL", "no rows"],
)
def test_files_give_what_their_rows_do(tmp_path, middle, without_ranges):
    parts = [part(0), middle, part(2)]
    from_files = results_of(saved(tmp_path, parts, without_ranges))
    for found, wanted in zip(from_files, results_of(pl.concat(parts)), strict=True):
        assert any("union_by_name" in statement for statement in found.sql)
        assert_frame_equal(found.table, wanted.table, rel_tol=1e-9)


@pytest.mark.parametrize("psu", ["psu", None])
@pytest.mark.parametrize("others", [pl.col("w"), pl.lit(1.0)], ids=["varied", "constant"])
@pytest.mark.parametrize("value", [np.nan, None, np.inf, -1.0])
def test_a_bad_weight_in_a_later_file_is_refused(tmp_path, value, others, psu):
    later = part(1, w=others).with_columns(w=in_first_row("w", value))
    folder = saved(tmp_path, [part(0, w=others), later])
    design = sd.Design(folder, strata="stratum", psu=psu, weight="w")
    with pytest.raises(sd.DesignError, match="The weight 'w' is"):
        design.mean("x")
    with pytest.raises(sd.DesignError, match="The weight 'w' is"):
        design.glm("y ~ x", family="binomial")


def test_partitions_are_not_all_opened(tmp_path):
    for number in range(2):
        (folder := tmp_path / f"year={number}").mkdir()
        saved(folder, [part(number)])
    assert not any("union_by_name" in statement for statement in design_of(tmp_path).mean("x").sql)


class KeysInPlainSight(encryption.KmsClient):
    """Arrow encrypts only by way of a key service."""

    def wrap_key(self, key, master):
        return base64.b64encode(key)


def encrypted(path, frame, column, *, plaintext_footer):
    wanted = encryption.EncryptionConfiguration(
        footer_key="footer", column_keys={"column": [column]}, plaintext_footer=plaintext_footer
    )
    factory = encryption.CryptoFactory(lambda _: KeysInPlainSight())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), wanted)
    pq.write_table(frame.to_arrow(), path, encryption_properties=properties)
    return path


@pytest.mark.parametrize("column", ["stratum", "group"], ids=["first", "last"])
def test_the_open_columns_of_a_partly_encrypted_file_are_read(tmp_path, monkeypatch, column):
    monkeypatch.setattr(parquet, "_FEWEST_ROWS_INSPECTED", 0)
    frame = part(0)
    path = encrypted(tmp_path / "a.parquet", frame, column, plaintext_footer=True)
    found = sd.Design(path, weight="w").mean("y")
    assert found.table["estimate"][0] == pytest.approx(np.average(frame["y"], weights=frame["w"]))
    with pytest.raises(sd.SourceError, match="is encrypted"):
        sd.Design(path, weight="w").mean("y", by=column)


def test_an_encrypted_footer_is_named_as_the_cause(tmp_path):
    path = encrypted(tmp_path / "a.parquet", part(0), "group", plaintext_footer=False)
    with pytest.raises(sd.SourceError, match="is an encrypted Parquet file"):
        sd.Design(path, weight="w").mean("y")


@pytest.mark.parametrize("name", ["PARENT", "PAR1"])
def test_text_may_start_as_a_parquet_file_does(tmp_path, name):
    (tmp_path / "a.csv").write_text(f"{name},w\n1,1\n5,3\n")
    assert sd.Design(tmp_path / "a.csv", weight="w").mean(name).table["estimate"][0] == 4
