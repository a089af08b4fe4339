import pytest
from mlflow.utils.validation import _validate_metric_name

from polyrate.tracking.text import key, redact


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
