"""`polyrate upload`: empties the outbox without running anything."""

from polyrate.tracking import outbox
from polyrate.tracking.uploader import uploader


def upload_waiting(every_store: bool) -> tuple[int, int, int]:
    """How many runs were uploaded, how many still wait, and how many wait for another store."""
    if every_store:
        for folder in outbox.waiting(every_store=True):
            if folder.parent != outbox.outbox():
                outbox.adopt(folder, folder.name)
    if before := len(outbox.waiting()):
        uploader(fresh=True).wait()
    left = len(outbox.waiting())
    return before - left, left, len(outbox.waiting(every_store=True)) - left
