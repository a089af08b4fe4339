"""The filter's compiled loops. docs/method.md derives what they compute."""
