"""Applies the Dockerfile to the root that it runs in, then starts the Compose file's services as plain processes.

It installs packages and adds a user, so only scripts/check-bare-machine.sh runs it, in a root made for that.
"""

import os
import pwd
import re
import shlex
import shutil
import socket
import subprocess
import time
from pathlib import Path

import yaml

assert socket.gethostname() == "bare", __doc__
CONTEXT = Path(__file__).parents[2]
# A container has an address of its own. Here, Spark would take this machine's.
settings = {"cwd": "/", "env": os.environ | {"SPARK_LOCAL_IP": "127.0.0.1"}}

for line in re.sub(r"\\\n", "", (CONTEXT / "Dockerfile").read_text()).splitlines():
    step, _, rest = line.partition(" ")
    if step == "RUN":
        subprocess.run(rest, shell=True, check=True, stdout=subprocess.DEVNULL, **settings)
    elif step == "WORKDIR":
        os.makedirs(rest, exist_ok=True)
        settings["cwd"] = rest
    elif step == "COPY":
        *sources, target = rest.split()
        for source in sources:
            (shutil.copytree if (CONTEXT / source).is_dir() else shutil.copy)(
                CONTEXT / source, Path(settings["cwd"], target)
            )
    elif step == "ENV":
        settings["env"].update(pair.split("=", 1) for pair in rest.split())
    elif step == "USER":
        settings.update(user=rest, group=rest, extra_groups=[])
        settings["env"]["HOME"] = pwd.getpwnam(rest).pw_dir
    else:
        assert step in ("", "#", "FROM"), f"{step} is not imitated"

services = yaml.safe_load((CONTEXT / "docker-compose.yml").read_text())["services"]


def start(name, command=None):
    service = services[name]
    entrypoint = [part.replace("$$", "$") for part in service.get("entrypoint", [])]
    environment = settings["env"] | service.get("environment", {})
    output = None if command else open(f"/tmp/{name}.log", "w")  # noqa: SIM115
    return subprocess.Popen(
        [*entrypoint, *(command or service["command"])], stdout=output, stderr=output, **settings | {"env": environment}
    )


running = [start("master")]
try:
    check = services["master"]["healthcheck"]
    for _ in range(check["retries"]):
        time.sleep(int(check["interval"].removesuffix("s")))
        if not (
            unhealthy := subprocess.run(check["test"][1:], capture_output=True, check=False, **settings).returncode
        ):
            break
    assert not unhealthy, Path("/tmp/master.log").read_text()
    running += [start(name) for name in services["submit"]["depends_on"]]
    commands = re.findall(r"(?m)^    docker compose run --rm (\S+) (.*)", (CONTEXT / "docs" / "cluster.md").read_text())
    for name, command in commands:
        assert start(name, shlex.split(command)).wait(600) == 0, command
    assert Path("/data/out/report.html").exists()
    assert all("Launch command" in Path(f"/tmp/{name}.log").read_text() for name in services["submit"]["depends_on"])
finally:
    for process in running:
        process.terminate()
