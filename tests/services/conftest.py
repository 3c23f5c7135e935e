import pytest


@pytest.fixture(params=[False, True], ids=["tasks", "program sets"])
def qpu(request, monkeypatch):
    """Makes a Braket device, and the stand-in for the service behind it."""
    plugin = pytest.importorskip("braket.pennylane_plugin.braket_device")
    from braket_stand_in import ARN, StandIn

    monkeypatch.setattr("pl_uhlmann.services.gathering.PAUSES", (0, 0))
    monkeypatch.setattr("braket.aws.AwsSession.copy_session", lambda session, *_, **__: session)

    def make(wires, parallel=False, options=None, **rules):
        service = StandIn(request.param, **rules)
        options = {"parallel": parallel, "poll_interval_seconds": 1e-3, **(options or {})}
        return plugin.BraketAwsQubitDevice(wires, ARN, aws_session=service, **options), service

    make.program_sets = request.param
    return make
