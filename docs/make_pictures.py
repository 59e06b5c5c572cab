"""Keeps the pictures that the manual's examples save: python docs/make_pictures.py"""

import contextlib
import doctest
import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

import svyduck as sd
from svyduck.jobs.demo import write_project

DOCS = Path(__file__).resolve().parent


def main() -> None:
    matplotlib.use("agg")
    (DOCS / "pictures").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_project(Path(folder))
        design = sd.Design("survey.parquet", strata="stratum", psu="psu", weight="weight")
        for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
            blocks = re.findall(r"```pycon\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
            examples = doctest.DocTestParser().get_examples("\n".join(blocks))
            if "savefig" in (source := "".join(example.source for example in examples)):
                with contextlib.redirect_stdout(io.StringIO()):
                    exec(source, {"sd": sd, "design": design})
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "pictures")


if __name__ == "__main__":
    main()
