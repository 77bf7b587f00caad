"""Check a file as an editor does: by the JSON Schema that the command line prints."""

import json
from functools import cache

import jsonschema
import yaml
from typer.testing import CliRunner

from compartmental.cli import application


@cache
def schema(kind):
    return json.loads(CliRunner().invoke(application(), ["schema", kind]).stdout)


def as_json(text):
    """As editors read YAML, with dates as text."""
    return json.loads(json.dumps(yaml.safe_load(text), default=str))


def validate(document):
    kind = "fit" if "estimate" in document else "study" if "model" in document else "model"
    jsonschema.Draft202012Validator(schema(kind)).validate(document)
