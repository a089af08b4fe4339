import json

from small_frame import write_record, write_study

from polyrate.tasks.archive import listing, survey
from polyrate.tasks.archive.ledger import Archive
from polyrate.tasks.archive.notes import Notes


def test_files_are_hashed_again_only_if_they_change_also_after_an_upgrade(tmp_path, monkeypatch):
    study, file = write_study(tmp_path, "ledger"), tmp_path / "all/day/data.parquet"
    write_record(file, seconds=1)
    hashed, content_digest = [], survey.content_digest
    monkeypatch.setattr(survey, "content_digest", lambda *a: hashed.append(a) or content_digest(*a))

    def fingerprint():
        return Archive(study, tmp_path / "all", tmp_path).ledger.jobs["day"].fingerprint

    first = fingerprint()
    assert (fingerprint(), len(hashed)) == (first, 1)

    digests = {"day": (listing.listing(file.parent), content_digest(*hashed[0]))}
    earlier = {"format": 1, "method": Notes.read(tmp_path).method, "digests": digests}
    (tmp_path / Notes.file_name).write_text(json.dumps(earlier))
    assert (fingerprint(), len(hashed)) == (first, 1)

    write_record(file, seconds=2)
    assert fingerprint() != first


def test_records_listed_in_another_process_get_the_same_marks(tmp_path, monkeypatch):
    records = [tmp_path / name for name in ("day 1", "j\xf6", "gone")]
    for record in records[:2]:
        record.mkdir()
        (record / "a.csv").write_text(record.name, encoding="utf-8")
    here = listing.listing_marks(records)
    monkeypatch.setattr(listing, "APART_FROM", 1)
    monkeypatch.setattr(listing, "listing", None)  # this process cannot list them any more
    assert listing.listing_marks(records) == here and len(set(here)) == 3
