"""The command lines of deploy/compose.yaml, outside any container."""

import re
import shlex

from tests.harness.processes import http_get, wait_for
from tests.harness.servers import ROOT, free_port


def test_its_services_start_and_its_comments_get_a_device_its_key(shell, tmp_path, kafka, redis):
    text, worker_port, relay_port = (ROOT / "deploy/compose.yaml").read_text(), free_port(), free_port()
    (tmp_path / "public").mkdir()
    for theirs, ours in {
        ":9464": f":{worker_port}",
        ":8080": f":{relay_port}",
        "0.0.0.0": "127.0.0.1",
        "kafka://kafka:9092": kafka.url,
        "redis://redis:6379": redis.url,
        "/var/lib/keytide-public": "public",
    }.items():
        assert theirs in text
        text = text.replace(theirs, ours)

    def words(pattern):
        return [word.removesuffix(",") for word in shlex.split(re.search(pattern, text)[1])]

    script = re.search(r"- \|\n((?: {8}.*\n)+)", text)[1]
    for _ in range(2):  # Each `up` runs it.
        shell.program("sh", "-ec", script)
    worker, relay = (shell.start(*words(rf"command: \[({name}, .*)\]")) for name in ("serve", "relay"))
    wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)
    wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200)
    shell.program(*words(r"test: \[CMD, (python.*)\]"))
    shell(*words(r"exec worker-1 keytide (.*)"))
    assert "has the key" in shell(*words(r"#   keytide (subscribe .*)")).out
    assert worker.stop() == relay.stop() == 0
