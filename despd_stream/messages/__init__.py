"""The wire contract: events that come in and results that go out."""
