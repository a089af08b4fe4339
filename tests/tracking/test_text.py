import html

import pytest
from markdown_it import MarkdownIt
from mlflow.utils.validation import _validate_metric_name

from polyrate.tracking.text import as_list, key, redact


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("at https://ann:s3cret@host:5000/x failed", "at https://ann:***@host:5000/x failed"),
        ("postgresql+psycopg://ann:p@ss/w:rd@db/mlflow", "postgresql+psycopg://ann:***@db/mlflow"),
        ("postgresql://db/x?user=a&password=abc&b=1", "postgresql://db/x?user=a&password=***&b=1"),
        ("http://host:5000/api, says a@b.org", "http://host:5000/api, says a@b.org"),
    ],
)
def test_passwords_in_addresses_are_hidden(text, expected):
    assert redact(text) == expected


def test_the_servers_password_is_hidden_however_it_is_quoted(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://ann:open%20sesame@127.0.0.1:1")
    assert "sesame" not in redact("auth=('ann', 'open sesame') or open%20sesame")


def test_any_name_gives_a_key_of_its_own_that_mlflow_takes():
    names = [
        "k_1",
        "Süd 1",
        "acc [g]",
        "acc (g)",
        "a/b",
        "a//b",
        "..",
        "",
        "x" * 400,
        "50%\n",
        "a:b",
    ]
    keys = [key(name) for name in names]
    for each in keys:
        _validate_metric_name(f"parameter_error_percent/{each}")
    assert len(set(keys)) == len(names)
    assert keys[:2] == names[:2]


def test_a_description_is_a_list_that_shows_its_texts_as_they_are():
    texts = [
        "acc_2 is 5% off (2.2 Hz): see 'k_1'.",
        "<b>x</b> **y** _z_ __w__ `c` ~~s~~ [a](b) ![i](j) &amp; C:\\in\\*",
        "# title",
        "12. item",
        "- item",
        "---",
        "> quote",
    ]
    markdown = as_list([*texts, "two\n\n    lines"])
    items = "".join(f"<li>{html.escape(t, quote=False)}</li>\n" for t in [*texts, "two lines"])
    assert MarkdownIt().enable("strikethrough").render(markdown) == f"<ul>\n{items}</ul>\n"
    assert markdown.startswith(f"- {texts[0]}\n")  # MLflow's table of runs shows the source


def test_a_long_path_in_a_description_is_broken():
    assert as_list([f"see {'x' * 120} now"]) == f"- see {'x' * 50}<br>{'x' * 50}<br>{'x' * 20} now"
