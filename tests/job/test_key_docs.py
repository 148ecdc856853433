"""docs/job-keys.md against the schema."""

import json
import re
import tomllib
from pathlib import Path

import pytest

from hpcgia.job.loading import job_from_dict
from hpcgia.job.messages import job_tables
from hpcgia.run.building import build_cell_type, check_free

PAGE = (Path(__file__).parents[2] / "docs" / "job-keys.md").read_text()
SNIPPETS = [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)]


def documented_defaults():
    defaults = {}
    for section in PAGE.split("\n## ")[1:]:
        table = re.findall(r"^`\[+(\w+)", section)
        for key, default in re.findall(r"^\| `([\w.]+)` \| (.*?) \| [^|]* \|$", section, re.MULTILINE):
            defaults[(*table, *key.split("."))] = default
    return defaults


def schema_fields():
    tables = job_tables()
    fields = {
        (*at, f.alias or key): f for at, table in tables.items() for key, f in table.model_fields.items()
    }
    return {at: field for at, field in fields.items() if at not in tables}


def test_page_lists_exactly_the_keys():
    assert documented_defaults().keys() == schema_fields().keys()


def test_page_gives_the_true_defaults():
    fields = schema_fields()
    for at, default in documented_defaults().items():
        if default.startswith("`"):
            assert json.loads(default.strip("`")) == json.loads(json.dumps(fields[at].default)), at
        else:
            assert fields[at].is_required() or fields[at].default is None, at


@pytest.mark.parametrize("snippet", SNIPPETS)
def test_snippets_fit_the_first_job(snippet):
    job = job_from_dict(SNIPPETS[0] | snippet)
    if job.cell:
        check_free(job, build_cell_type(job.cell, job.array.period_mm, job.name))
    assert snippet.keys() <= job.to_dict().keys()
