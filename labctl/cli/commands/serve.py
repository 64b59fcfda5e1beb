"""labctl serve"""

import contextlib
import secrets

import click
from click.core import ParameterSource

from labctl.cli import base
from labctl.cli.base import cli
from labctl.common.errors import InputError


def _give_way() -> None:
    """A run on the same computer gets the processor first."""
    import psutil

    with contextlib.suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))


@cli.command()
@click.option("--port", type=click.IntRange(0, 65535), default=8750, show_default=True, help="0 takes a free one.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to serve on; another needs --share.")
@click.option("--share", is_flag=True, help="Let whoever has the token see the page.")
@click.option("--token", envvar="LABCTL_TOKEN", help="With --share: else $LABCTL_TOKEN, else a new one.")
@base.db_option
def serve(port: int, host: str, share: bool, token: str | None, db: str) -> None:
    """Serve a read-only page with the runs, the queue and live plots, until Ctrl-C."""
    import xarray

    from labctl.engine.safety.liveness import as_it_stands
    from labctl.views import web
    from labctl.views.access import Access

    if token and not share and click.get_current_context().get_parameter_source("token") == ParameterSource.COMMANDLINE:
        raise InputError("--token goes with --share")
    access = Access(host, (token or secrets.token_urlsafe(24)) if share else None)
    if database := web.open_if_there(db):
        database.close()
    else:
        base.say("there are no runs yet; the page will show the first")
    xarray.DataArray([0.0], [("x", [0.0])])  # loads its libraries now, so that the first plot does not wait for them
    server = web.listen(web.create_app(db, as_it_stands, access), host, port)
    _give_way()
    click.echo(access.url(server.port))
    server.serve_forever()
