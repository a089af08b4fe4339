"""The embedded Prefect server, as `services` runs it."""

import asyncio
import os
import socket
import sqlite3
from collections.abc import Callable
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

from polyrate.flows.settings import set_defaults
from polyrate.tracking.home import home

# Parts of the names of settings that would lead the server to somebody else's stores or address.
ELSEWHERE = ("DATABASE", "DOCKET", "MESSAGING", "STORAGE", "MEMO_STORE", "BASE_PATH", "PROFILE")
BATCHED = {
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.2",  # a command waits for alarms
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}


def serve(listener: socket.socket, temporary: bool, ready: Callable[[str], None]) -> None:
    """Prefect's API. Unless temporary, also its pages and its scheduler."""
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    host, port = listener.getsockname()
    address, folder = f"http://{host}:{port}/api", home() / "prefect"
    migrated, release = folder / "migrated", version("prefect")
    _isolate(folder)
    set_defaults(BATCHED)
    os.environ.update(
        PREFECT_API_URL=address,
        PREFECT_SERVER_UI_API_URL=address,
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(folder / "ui"),
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=f"http://localhost:{port}",
        PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="WARNING",
    )
    if temporary:  # a command is waiting: leave out what is slow to start and not needed
        current = migrated.exists() and migrated.read_text() == release
        os.environ.update(
            PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false",
            PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION="false",
        )
        if current and (automated := _has_automations(folder / "prefect.db")) is not None:
            os.environ["PREFECT_SERVER_DATABASE_MIGRATE_ON_START"] = "false"
            set_defaults({"PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": str(automated)})

    import uvicorn
    from prefect.server.api.server import create_app

    # Migration can be neither shared nor resumed: one server at a time, and anew if it was cut off.
    lock = FileLock(folder / "start.lock")

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with lock:
                if not migrated.exists():
                    for file in folder.glob("prefect.db*"):
                        file.unlink()
                await super().startup(sockets)
                if self.started:
                    migrated.write_text(release)
                    ready(address)

    app = create_app(ephemeral=temporary)
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=1)
    asyncio.run(Server(config).serve([listener]))


def _isolate(folder: Path) -> None:
    """Makes `folder` the server's home, whatever the user has set for a Prefect of their own."""
    folder.mkdir(exist_ok=True)
    os.chdir(folder)  # away from their .env, prefect.toml and pyproject.toml
    for name in list(os.environ):
        if name.upper().startswith("PREFECT_") and any(part in name.upper() for part in ELSEWHERE):
            del os.environ[name]
    os.environ.update(PREFECT_HOME=str(folder), PREFECT_PROFILES_PATH=str(folder / "no-profiles"))


def _has_automations(database: Path) -> bool | None:
    """None if the database cannot tell, as when it has been deleted."""
    try:
        with closing(sqlite3.connect(f"{database.as_uri()}?mode=rw", uri=True)) as store:
            return bool(store.execute("select 1 from automation limit 1").fetchall())
    except sqlite3.Error:
        return None
