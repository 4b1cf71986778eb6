"""Hadoop's real daemons in one JVM, on loopback: a NameNode, a DataNode, a ResourceManager and a NodeManager."""

import contextlib
import os
import shutil
from pathlib import Path
from xml.sax.saxutils import escape

import psutil
import pyspark
import pytest
from py4j.java_gateway import GatewayParameters, JavaGateway, launch_gateway
from tables import free_port

SPARK_JARS = Path(pyspark.__file__).parent / "jars"
JARS = Path(os.environ["ACS_JARS"])
_ADDRESSES = ("address", "scheduler.address", "resource-tracker.address", "admin.address", "webapp.address")


def _settings(folder):
    return {
        **{f"yarn.resourcemanager.{name}": f"127.0.0.1:{free_port()}" for name in _ADDRESSES},
        **{
            f"yarn.nodemanager.{name}": f"127.0.0.1:{free_port()}"
            for name in ("address", "localizer.address", "webapp.address")
        },
        **{f"yarn.{daemon}.bind-host": "127.0.0.1" for daemon in ("resourcemanager", "nodemanager")},
        "yarn.minicluster.fixed.ports": "true",
        "yarn.minicluster.use-rpc": "true",
        "yarn.minicluster.control-resource-monitoring": "true",
        "yarn.nodemanager.pmem-check-enabled": "true",
        "yarn.nodemanager.vmem-check-enabled": "false",  # no JVM passes it
        "yarn.nodemanager.container-monitor.interval-ms": "500",
        "yarn.minicluster.yarn.nodemanager.resource.memory-mb": "6144",
        "yarn.scheduler.capacity.maximum-am-resource-percent": "1",
        "yarn.scheduler.capacity.root.queues": "default",
        "yarn.scheduler.capacity.root.default.capacity": "100",
        "yarn.nodemanager.disk-health-checker.max-disk-utilization-per-disk-percentage": "100",
        "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": "200",
        # Containers inherit nothing else, so that they get Python's libraries only from what is shipped.
        "yarn.nodemanager.env-whitelist": "JAVA_HOME,PATH,SPARK_LOCAL_IP,JAVA_TOOL_OPTIONS,AWS_EC2_METADATA_DISABLED",
        "yarn.nodemanager.user-home-dir": str(folder / "home"),
        "hadoop.tmp.dir": str(folder / "tmp"),
        "hdfs.minidfs.basedir": str(folder / "hdfs"),
        "dfs.replication": "1",
    }


class MiniCluster:
    def __init__(self, folder):
        self.folder, self.conf_dir = folder, folder / "conf"
        jars = [*(path for path in JARS.glob("*.jar") if not path.name.startswith("bundle")), *SPARK_JARS.glob("*.jar")]
        options = [
            "--add-opens=java.base/java.lang=ALL-UNNAMED",
            f"-Djava.io.tmpdir={folder}",
            "-Djava.net.preferIPv4Stack=true",
            "-Djdk.lang.Process.launchMechanism=VFORK",  # with no native library, Hadoop runs chmod for each file
        ]
        self.log = (folder / "daemons.log").open("w")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)  # the daemons write there
            patch.setenv("PATH", "/usr/bin:/bin")
            port, self.process = launch_gateway(
                jarpath=str(next(SPARK_JARS.glob("py4j-*.jar"))),
                classpath=os.pathsep.join(map(str, jars)),
                javaopts=options,
                java_path=shutil.which("java", path=f"{os.environ['JAVA_HOME']}/bin"),
                die_on_exit=True,
                redirect_stderr=self.log,
                redirect_stdout=self.log,
                return_proc=True,
            )
        self.gateway = JavaGateway(gateway_parameters=GatewayParameters(port=port))
        self.hadoop = self.gateway.jvm.org.apache.hadoop

    def start(self):
        conf, settings = self.hadoop.yarn.conf.YarnConfiguration(), _settings(self.folder)
        for name, value in settings.items():
            conf.set(name, value)
        self.files = self.hadoop.hdfs.MiniDFSCluster.Builder(conf).build().getFileSystem()
        self.uri = settings["fs.defaultFS"] = self.files.getUri().toString()
        self.yarn = self.hadoop.yarn.server.MiniYARNCluster("acs", 1, 1, 1)
        self.yarn.init(conf)
        self.yarn.start()
        assert self.yarn.waitForNodeManagersToConnect(60_000) is not False
        self.client = self.hadoop.yarn.client.api.YarnClient.createYarnClient()
        self.client.init(conf)
        self.client.start()
        self.conf_dir.mkdir()
        entries = (
            f"<property><name>{name}</name><value>{escape(value)}</value></property>"
            for name, value in settings.items()
        )
        text = f"<configuration>{''.join(entries)}</configuration>"
        for name in ("core-site.xml", "yarn-site.xml"):
            (self.conf_dir / name).write_text(text)

    def processes(self):
        daemons = psutil.Process(self.process.pid)
        return [daemons, *daemons.children(recursive=True)]

    def stop(self):
        for process in self.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        self.gateway.close()
        self.log.close()

    def put(self, local, path):
        self.files.copyFromLocalFile(self.hadoop.fs.Path(local.as_uri()), self.hadoop.fs.Path(path))
        return self.uri + path

    def get(self, path, local):
        self.files.copyToLocalFile(False, self.hadoop.fs.Path(path), self.hadoop.fs.Path(local.as_uri()), True)
        return local

    def names_in(self, path):
        return sorted(status.getPath().getName() for status in self.files.listStatus(self.hadoop.fs.Path(path)))

    def last_application(self):
        return max(self.client.getApplications(), key=lambda report: report.getApplicationId().getId())
