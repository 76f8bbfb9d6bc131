"""A standalone Flink cluster on loopback, from the wheel's own scripts."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress

import requests
import yaml

from oncewatch.job.runtime.host import flink_home, java_home
from tests.support.needs import ROOT
from tests.support.runs import eventually, free_port, kill_tree


class Cluster:
    def __init__(self, home, java_options=()):
        self.home = home
        for name in ("bin", "conf"):
            shutil.copytree(flink_home() / name, home / name)
        for name in ("lib", "opt", "plugins"):
            shutil.copytree(flink_home() / name, home / name, copy_function=os.symlink)
        (home / "log").mkdir()
        self.address = f"127.0.0.1:{free_port()}"
        config = yaml.safe_load((home / "conf/config.yaml").read_text())
        config["rest"] |= {"port": int(self.address.split(":")[1]), "bind-address": "localhost"}
        config["jobmanager"]["rpc"]["port"] = free_port()
        config |= {"heartbeat.interval": "1s", "heartbeat.timeout": "20s", "env.pid.dir": str(home)}
        config["env"]["java"]["opts"]["all"] += "".join(f" {option}" for option in java_options)
        (home / "conf/config.yaml").write_text(yaml.safe_dump(config, width=1 << 20))
        subprocess.run([ROOT / "docker/setup.sh", home, sys.prefix], check=True)
        # As on a real cluster, the virtual environment is not on the servers' path.
        path = [part for part in os.get_exec_path() if not part.startswith(sys.prefix)]
        self._environment = os.environ | {
            "JAVA_HOME": str(java_home()),
            "FLINK_HOME": str(home),
            "PATH": os.pathsep.join(path),
        }
        self.processes = []

    def launch(self, script, *arguments):
        with (self.home / f"log/{len(self.processes)}-{script}.txt").open("w") as log:
            command = [self.home / "bin" / script, "start-foreground", *map(str, arguments)]
            self.processes.append(
                subprocess.Popen(command, env=self._environment, stdout=log, stderr=log)
            )
        return self.processes[-1]

    def output(self, process):
        logs = (self.home / "log").glob(f"{self.processes.index(process)}-*.txt")
        return "".join(log.read_text() for log in logs)

    def flink(self, *arguments):
        command = [self.home / "bin/flink", *map(str, arguments)]
        done = subprocess.run(
            command, env=self._environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def get(self, path):
        with suppress(requests.RequestException):
            return requests.get(f"http://{self.address}/{path}", timeout=10).json()
        return {}

    def wait_for_task_managers(self, number):
        eventually(lambda: self.get("overview").get("taskmanagers") == number)

    def stop(self):
        for process in self.processes:
            kill_tree(process)
