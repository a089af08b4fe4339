import json

from small_frame import write_record, write_study

from polyrate.tasks.archive import survey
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

    digests = {"day": (survey.listing(file.parent), content_digest(*hashed[0]))}
    earlier = {"format": 1, "method": Notes.read(tmp_path).method, "digests": digests}
    (tmp_path / Notes.file_name).write_text(json.dumps(earlier))
    assert (fingerprint(), len(hashed)) == (first, 1)

    write_record(file, seconds=2)
    assert fingerprint() != first
