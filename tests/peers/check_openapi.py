"""Validates the OpenAPI file, and recorded calls against it. Prints the paths that it saw."""

import json
import re
import sys
from pathlib import Path

import yaml
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

description = yaml.safe_load(Path(sys.argv[1]).read_text())
validate(description)


def check(part, body):
    schema = part["content"]["application/json"]["schema"]
    Draft202012Validator({**schema, "components": description["components"]}).validate(
        body
    )


# The calls were made one at a time, so each request is followed by its response.
traffic = sys.stdin.read()
decode = json.JSONDecoder().raw_decode
seen = set()
for call in re.finditer(r"POST (\S+) HTTP/1.1", traffic):
    operation = description["paths"][call[1]]["post"]
    request, end = decode(traffic, traffic.index("{", call.end()))
    response, _ = decode(traffic, traffic.index("{", end))
    check(operation["requestBody"], request)
    check(operation["responses"]["200"], response)
    seen.add((call[1], response["status"]))

missing = {(path, "ok") for path in description["paths"]} - seen
print(f"missing={sorted(missing)} refusals={any(s == 'refused' for _, s in seen)}")
