"""``pathfold token`` and ``pathfold whoami``: making and revoking tokens, and asking what one allows."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from typing import Any

import click

from ryu_app.cli.api_client import ApiClient, client_options
from ryu_app.cli.render import Document
from ryu_app.cli.text import figure, say, table
from ryu_app.model.errors import InputError


@click.command("token")
@click.argument("name")
@click.option("--tokens", "path", metavar="FILE", envvar="PATHFOLD_TOKENS", required=True, help="The token file.")
@click.option("--role", type=click.Choice(["admin", "viewer", "tenant"], case_sensitive=False), help="For a new one.")
@click.option("--hosts", metavar="NAMES", help="A tenant's hosts, with commas between.")
@click.option("--max-bandwidth", metavar="RATE", help="A tenant's Mbit/s, over all its accepted requests.")
@click.option("--max-density", metavar="N", help="The most benefit that a tenant may state for each Mbit/s.")
@click.option("--max-requests", metavar="N", help="How many requests a tenant may have.  [1000]")
@click.option("--replace", is_flag=True, help="Give NAME a new token in place of its old one.")
@click.option("--revoke", is_flag=True, help="Take NAME out of the file.")
def token_command(name: str, path: str, replace: bool, revoke: bool, **terms: str | None) -> None:
    """Make a token for NAME, add its hash to the token file, and print the token. It is never shown again.

    The file is made if it is missing. A running controller follows it after 'pathfold reload'.

    \b
    Examples:
      pathfold token grafana --role viewer --tokens tokens.yaml
      pathfold token red --role tenant --hosts h1,h2 --max-bandwidth 500 --tokens tokens.yaml
      pathfold token red --revoke --tokens tokens.yaml
    """
    from ryu_app.cli import token_editing
    from ryu_app.service.access.token_file import digest

    given: dict[str, Any] = {key: value for key, value in terms.items() if value is not None}
    if (replace or revoke) and (given or (replace and revoke)):
        raise InputError("--replace" if replace else "--revoke", "takes no other option; edit the file to change terms")
    if not (replace or revoke or "role" in given):
        raise InputError("--role", "is required for a new token: admin, viewer or tenant")
    if revoke:
        token_editing.revoke(path, name)
        say(f"{name} is out of {path}. Its token works until 'pathfold reload'.", err=True)
        return
    secret = secrets.token_hex(32)
    if replace:
        token_editing.replace(path, name, digest(secret))
    else:
        token_editing.add(path, {"name": name, "sha256": digest(secret), **given})
    say(secret)
    say(f"{path} has only the hash of this token, so keep it now. It works after 'pathfold reload'.", err=True)


@click.command("whoami")
@client_options
def whoami_command(client: ApiClient) -> None:
    """Show the name and role of the token in $PATHFOLD_TOKEN; for a tenant, its hosts and quotas too.

    \b
    Example:
      pathfold whoami
    """
    client.report(client.call("GET", "/v1/token"), _token)


def _token(document: Document) -> Iterator[str]:
    rows = [["Name", document["name"] or "none: this controller has no tokens"], ["Role", document["role"]]]
    if document["role"] == "tenant":
        most, density = document["max_bandwidth"], document["max_density"]
        of = "Mbit/s, with no limit" if most is None else f"of {figure(most)} Mbit/s"
        rows += [
            ["Hosts", ", ".join(document["hosts"])],
            ["Requests", f"{document['requests']:,} of {document['max_requests']:,}"],
            ["Bandwidth", f"{figure(document['bandwidth'])} {of}"],
            ["Benefit", "no limit" if density is None else f"at most {figure(density)} for each Mbit/s"],
        ]
    yield from table(rows)
