"""A Prefect event for each lasting change: once, and never lost.

An alarm is noted as pending before it is sent, and as announced only when the server returns it.
"""

import math
import time
from uuid import UUID

from prefect import get_client
from prefect.events import Event
from prefect.events.filters import EventFilter, EventIDFilter
from prefect.runtime import flow_run

from polyrate.schemas.archive import LASTING, Change
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.notes import Alarm
from polyrate.tasks.archive.survey import digest
from polyrate.tracking.text import key, redact

CHANGE_EVENT = "polyrate.change.detected"
STORE_SECONDS = 20.0  # a server stores events in batches


def unannounced(changes: list[Change], earlier: list[Alarm], order: list[str]) -> list[Change]:
    """Later records may move a change's start, or show a step to be gradual. It is the same change
    if it began before an alarm was raised or both are gradual, until it has doubled."""
    place, left = {name: i for i, name in enumerate(order)}, list(changes)
    for old in sorted(earlier, key=lambda alarm: -abs(alarm.percent)):
        first = place.get(old.record, -math.inf)
        raised = place.get(old.latest or "", first + LASTING - 1)
        same = [
            new
            for new in left
            if new.parameter == old.parameter
            and 0 < old.percent * new.percent < 2 * old.percent**2
            and (place[new.record] <= raised or new.kind == old.kind == "gradual")
        ]
        if same:
            left.remove(min(same, key=lambda new: abs(place[new.record] - first)))
    return left


def announce(archive: Archive, changes: list[Change], order: list[str]) -> str:
    """Sends what is new or still pending. Gives the reason if some of it must wait."""
    notes = archive.ledger.notes
    for change in unannounced(changes, notes.announced + notes.pending, order):
        number = sum(old.record == change.record for old in notes.announced + notes.pending)
        mark = digest(archive.out, change.parameter, change.record, *[number] * bool(number))
        notes.pending.append(Alarm(**change.model_dump(), id=UUID(mark[:32]), latest=order[-1]))
    if not notes.pending:
        return ""
    notes.write(archive.out)
    stored, reason = set[UUID | None](), "it did not store them in time"
    try:
        stored.update(_deliver([_event(archive, alarm) for alarm in notes.pending]))
    except Exception as error:  # whatever went wrong, the alarms wait
        reason = redact(str(error) or repr(error)).partition(" for url")[0]
    notes.announced += [alarm for alarm in notes.pending if alarm.id in stored]
    notes.pending = [alarm for alarm in notes.pending if alarm.id not in stored]
    notes.write(archive.out)
    if not notes.pending:
        return ""
    return f"Alarms have not reached the Prefect server ({reason}). The next command sends them."


def _event(archive: Archive, alarm: Alarm) -> Event:
    name, payload = archive.study.name, alarm.model_dump(include=set(Change.model_fields))
    flow = {"prefect.resource.id": f"prefect.flow-run.{flow_run.id}"}
    return Event.model_validate(
        {
            "event": CHANGE_EVENT,
            "id": alarm.id,
            "resource": {
                "prefect.resource.id": f"polyrate.study.{key(name)}",
                "prefect.resource.name": name,
            },
            "related": [flow | {"prefect.resource.role": "flow-run"}] * bool(flow_run.id),
            "payload": payload
            | {"message": str(alarm), "report": str(archive.out / "report.html")},
        }
    )


def _deliver(events: list[Event]) -> set[UUID]:
    """The ids of those that the server has stored. One that it had is not sent again."""
    with get_client(sync_client=True) as client:

        def has(event: Event) -> bool:
            wanted = EventFilter(id=EventIDFilter(id=[event.id]))
            return bool(client.read_events(wanted, limit=1).events)

        # `emit_event` would send in the background, and keep quiet about a failure.
        missing = [event for event in events if not has(event)]
        if missing:
            client.request("POST", "/events", json=[e.model_dump(mode="json") for e in missing])
        deadline = time.monotonic() + STORE_SECONDS
        while (missing := [e for e in missing if not has(e)]) and time.monotonic() < deadline:
            time.sleep(0.2)
    return {event.id for event in events} - {event.id for event in missing}
