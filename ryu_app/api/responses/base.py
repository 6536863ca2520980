"""What every answer is built on, and refusals."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Answer(BaseModel):
    """The body of an answer. Later versions may add keys."""

    model_config = ConfigDict(defer_build=True, strict=True)


class Reason(Answer):
    """Why a request waits and what would change that, or why it was displaced."""

    code: str
    message: str
    resources: list[str] = Field(
        default=[],
        description="With the code `capacity`, the links and servers that are short, the worst first. "
        "Ample capacity on them all gets the request in, price aside.",
    )


class ProblemDocument(Answer):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The field and the cause, in one line.")
    field: str = Field(description="What is at fault: a key's path, a parameter or a header. May be empty.")
    requests: list[str] = Field(default=[], description="In a 409, the requests in the way, or those not served.")
    reason: Reason | None = Field(default=None, description="In a 409, why a new version is not served.")
    switches: list[str] = Field(default=[], description="From /healthz, the switches that are not ready.")
    threads: list[str] = Field(default=[], description="From /healthz, the controller's threads that have died.")
    leader: str | None = Field(default=None, description="In a 503 from one of several controllers: the leader's URL.")
    outcome: Literal["unknown"] | None = Field(default=None, description="In a 503: it may be done, or partly done.")
