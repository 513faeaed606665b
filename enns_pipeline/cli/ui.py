"""``enns ui``: run Dagster's web server and daemon on the instance that ``enns run`` uses."""

import os
import runpy
import socket
import sys
import warnings
from typing import TYPE_CHECKING

import click

from ..utils.exceptions import EnnsError
from .shutdown import terminate_children_on_exit

if TYPE_CHECKING:
    from ..registry.store.core import Store
    from .ui_server import UiServer

# The warning recommends `dg dev`, which does not apply to users of this command.
SUPERSEDED_WARNING = "Function `dev_command` is superseded"


@click.command()
@click.option(
    "--port", type=click.IntRange(1, 65535), default=3000, show_default=True, help="Port on 127.0.0.1."
)
def ui(port: int) -> None:
    """Serve the Dagster UI and the reports on this machine, with the sensor and schedule, until Ctrl-C."""
    from ..assets import definitions
    from ..assets.instance import get_dagster_home, open_instance
    from ..assets.partitions import add_catalog_partitions
    from ..io.spec import get_data_directory
    from ..pipeline.operations import load_operations
    from ..registry.store.core import ensure_home_directory, open_store
    from .ui_server import LOOPBACK

    store, operations = open_store(), load_operations()
    with _bind_server(port, store) as server:
        definitions.build_definitions(operations)  # Report invalid settings here, not in the server log.
        with open_instance(operations) as instance:
            add_catalog_partitions(instance, store)
        environment = {
            "DAGSTER_HOME": str(get_dagster_home()),
            "ENNS_HOME": str(ensure_home_directory()),
            "ENNS_STORE": store.url,
            "ENNS_DATA": str(get_data_directory()),
        }
        click.echo(
            f"Starting the UI at http://{LOOPBACK}:{port}, watching {get_data_directory()}. Ctrl-C stops it.",
            err=True,
        )
        # Leave the user's working directory, whose .env and modules Dagster would otherwise load.
        os.chdir(get_dagster_home())
        os.environ.update(environment)
        warnings.filterwarnings("ignore", SUPERSEDED_WARNING)
        address_flags = ["--host", LOOPBACK, "--port", str(server.backend_port)]
        sys.argv = ["dagster", "dev", "-m", definitions.__name__, *address_flags, "--log-level", "warning"]
        with server.serve_in_thread(), terminate_children_on_exit():
            # `python -m dagster`, in this process. Windows has no exec.
            runpy.run_module("dagster", run_name="__main__")


def _bind_server(port: int, store: Store) -> UiServer:
    from .ui_server import LOOPBACK, UiServer

    # The probe stays open until `port` is bound, so that the two ports differ.
    with socket.create_server((LOOPBACK, 0)) as probe_socket:
        try:
            return UiServer(port, probe_socket.getsockname()[1], store)
        except OSError as error:
            raise EnnsError(
                f"Cannot serve on port {port}: {os.strerror(error.errno or 0)}. "
                "If `enns ui` is already running, use that server; otherwise pass a different --port."
            ) from None
