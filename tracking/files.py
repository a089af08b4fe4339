"""Files shared by hard links. That is safe because results are only ever replaced by renaming."""

import os
import shutil
from pathlib import Path


def link(source: Path, target: Path) -> bool:
    """Makes `target` a hard link, in place of any file there. False where there can be none."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.draft")
    try:
        draft.unlink(missing_ok=True)
        os.link(source, draft)
        draft.replace(target)
    except OSError:
        return False
    finally:
        draft.unlink(missing_ok=True)
    return True


def link_or_copy(source: Path, target: Path) -> None:
    if not link(source, target):
        target.unlink(missing_ok=True)  # writing into it would change the files linked to it
        shutil.copyfile(source, target)


def link_tree(source: Path, target: Path) -> None:
    for file in source.rglob("*"):
        if file.is_file():
            link_or_copy(file, target / file.relative_to(source))
