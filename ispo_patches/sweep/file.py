"""The format of a sweep file."""

import difflib
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ispo_patches.errors import UserError

FORMAT_VERSION = 1
_NAME = re.compile(r"\w[\w.+-]{0,99}")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | None) else [value]


Seeds = Annotated[list[Annotated[int, Field(ge=0, lt=2**32)]], BeforeValidator(_listed), Field(min_length=1)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class Entry(BaseModel):
    """One configuration. Its other keys are trainer flags."""

    model_config = ConfigDict(extra="allow")

    seeds: Seeds | None = None
    untrained: bool = False
    evaluate: dict[str, Any] = {}


class CompareSection(BaseModel):
    model_config = ConfigDict(extra="forbid")

    scores: Names = []
    baseline: Names = []
    training: bool = False
    paper: str | None = None
    paper_table: Literal["main", "ablation", "efficiency"] = "main"


class SweepFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format_version: int = FORMAT_VERSION
    inputs: dict[str, str] = {}
    flags: dict[str, Any] = {}
    seeds: Seeds = [42]
    runs: dict[str, Annotated[Entry, BeforeValidator(lambda entry: entry or {})]] = Field(min_length=1)
    evaluate: dict[str, Any] = {}
    compare: CompareSection = CompareSection()


class _Loader(yaml.SafeLoader):
    """Keys stay as they were typed, and may not repeat: YAML would silently keep the last of two namesake runs."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value} occurs twice", problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def read_sweep(path: Path) -> SweepFile:
    try:
        content = yaml.load(path.read_bytes(), _Loader)
    except OSError as error:
        raise UserError(f"cannot read the sweep file {path}: {error.strerror}") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UserError(f"{path}{line}: {error.problem}; mend the YAML") from error
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not text in UTF-8 or UTF-16; save it as UTF-8") from error
    if not isinstance(content, dict) or not isinstance(content.get("runs"), dict):
        raise UserError(f"{path} needs `runs`, which maps names to trainer flags, such as `grpo: {{method: grpo}}`")
    if (version := content.get("format_version", FORMAT_VERSION)) not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise UserError(f"{path} has format {version!r}, but this ispo reads format {FORMAT_VERSION}; upgrade ispo")
    try:
        sweep = SweepFile.model_validate({key: value for key, value in content.items() if value is not None})
    except ValidationError as error:
        raise UserError(f"{path}: {_explain(error)}") from None
    for name in sweep.runs:
        if not _NAME.fullmatch(name):
            raise UserError(f"{path}: the run {name!r} names a folder, so use only letters, digits and _ . + -")
    for name in sweep.compare.baseline:
        if name not in sweep.runs:
            raise UserError(f"{path}: the baseline {name!r} is not among the runs, {', '.join(sweep.runs)}")
    return sweep


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    where = ".".join(map(str, first["loc"]))
    if first["type"] == "model_type":
        return f"{where} must be a mapping, not {first['input']!r}"
    if first["type"] != "extra_forbidden":
        return f"{where}: {first['msg'].lower()}"
    keys = list((SweepFile if len(first["loc"]) == 1 else CompareSection).model_fields)
    close = difflib.get_close_matches(str(first["loc"][-1]), keys, n=1, cutoff=0.6)
    return f"there is no key {where}; " + (f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}")
