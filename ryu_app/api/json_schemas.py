"""JSON Schemas of the file formats, from the models that check them."""

from __future__ import annotations

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ryu_app.model.fields import Schema
from ryu_app.model.request_schema import RequestSchema
from ryu_app.model.topology_schema import TopologySchema
from ryu_app.service.access.token_file import TokenFileSchema
from ryu_app.simulation.trace import TraceLineSchema

_MODELS: dict[str, type[Schema]] = {
    "topology": TopologySchema,
    "request": RequestSchema,
    "trace": TraceLineSchema,
    "tokens": TokenFileSchema,
}


class SchemaWriter(GenerateJsonSchema):
    """A generator of JSON Schemas that leaves out what would be noise in an editor or a generated client."""

    @staticmethod
    def name_of(model: str) -> str:
        """Return the name under which a model is published."""
        return model.removesuffix("Schema")

    def normalize_name(self, name: str) -> str:
        return self.name_of(super().normalize_name(name))

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def default_schema(self, schema: Any) -> dict[str, Any]:
        written = super().default_schema(schema)
        if written.get("default") in (None, [], {}):
            written.pop("default", None)
        return written

    def model_schema(self, schema: Any) -> dict[str, Any]:
        written = super().model_schema(schema)
        return written | {"title": self.name_of(written["title"])}


def file_schema(kind: str) -> dict[str, Any]:
    """Return the JSON Schema of a topology, a request, a token file, or one line of a trace."""
    return {"$schema": SchemaWriter.schema_dialect} | _MODELS[kind].model_json_schema(schema_generator=SchemaWriter)
