"""Prints pip constraints that hold each dependency at the lowest version that is allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["publish"][1:]]:
    name, version = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
# Later versions warn of calls that the oldest matplotlib and typer make, which fails the tests.
print("pyparsing<3.3")
print("click<8.4")
