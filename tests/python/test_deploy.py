"""No container engine is needed: the manifests are validated, and then the real binaries are started from them."""

import os
import re
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager

import kubernetes_validate
import psycopg
import pytest
import yaml

from conftest import ROOT, geofed, serving

DEPLOY = ROOT / "deploy"
KUBERNETES_VERSION = "1.32"


def documents(base):
    """What Kustomize makes of a base, and the example Secrets. A later one replaces one of the same name."""
    folder = DEPLOY / "kubernetes" / base
    kustomization = yaml.safe_load((folder / "kustomization.yaml").read_text())
    for name in [*kustomization["resources"], "secrets.example.yaml"]:
        if name.startswith("../"):
            yield from documents(name.removeprefix("../"))
        else:
            yield from yaml.safe_load_all((folder / name).read_text())
    for generator in kustomization["configMapGenerator"]:
        data = {name: (folder / name).read_text() for name in generator["files"]}
        yield {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": generator["name"]}, "data": data}


def on_loopback(argument):
    return re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", argument)


@pytest.mark.parametrize("base", ["agent", "coordinator", "workers"])
def test_the_manifests_are_valid_and_select_their_pods(base):
    by_kind = {}
    for document in documents(base):
        kubernetes_validate.validate(document, KUBERNETES_VERSION, strict=True)
        by_kind[document["kind"]] = document
    deployment = by_kind["Deployment"]
    labels = deployment["spec"]["template"]["metadata"]["labels"]
    assert by_kind["Service"]["spec"]["selector"] == labels
    assert by_kind["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"] == labels
    assert by_kind["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels
    assert by_kind["HorizontalPodAutoscaler"]["spec"]["scaleTargetRef"]["name"] == deployment["metadata"]["name"]

    deployment["spec"]["replicaz"] = 2
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(deployment, KUBERNETES_VERSION, strict=True)


@contextmanager
def pod(base, root, values, name=None):
    """Lays the pod's volumes out under `root`, runs its container's command, and checks its probes."""

    def localised(text):
        for placeholder, value in {"/etc/geofed": f"{root}/etc/geofed", **values}.items():
            text = text.replace(placeholder, value)
        return text

    named = {(document["kind"], document["metadata"]["name"]): document for document in documents(base)}
    spec = named["Deployment", f"geofed-{name or base}"]["spec"]["template"]["spec"]
    [container] = spec["containers"]
    volumes = {volume["name"]: volume for volume in spec["volumes"]}
    for mount in container["volumeMounts"]:
        folder, volume, files = root / mount["mountPath"].lstrip("/"), volumes[mount["name"]], {}
        folder.mkdir(parents=True)
        if "secret" in volume:
            files = named["Secret", volume["secret"]["secretName"]]["stringData"]
        elif "configMap" in volume:
            files = named["ConfigMap", volume["configMap"]["name"]]["data"]
        for file, text in files.items():
            (folder / file).write_text(localised(text))

    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert f"--listen=0.0.0.0:{ports['grpc']}" in container["args"] and "--insecure" not in container["args"]
    arguments = [on_loopback(localised(argument)) for argument in container["args"]]
    last = "postgres" if "postgres" in ports else "listening"
    assert last == "listening" or f"--postgres-listen=0.0.0.0:{ports[last]}" in container["args"]
    with serving(*container["command"], *arguments, env={"TMPDIR": str(root / "tmp")}, until=last) as (process, urls):
        yield urls
        for probe in (container["livenessProbe"]["httpGet"], container["readinessProbe"]["httpGet"]):
            assert f"--operations-listen=0.0.0.0:{ports[probe['port']]}" in container["args"]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert direct.open(urls["operations"] + probe["path"]).status == 200
        process.terminate()
        assert process.wait(spec["terminationGracePeriodSeconds"]) == 0


@pytest.mark.parametrize("base", ["coordinator", "workers"])
def test_the_pods_answer_a_query_over_tls(base, region, tmp_path):
    request = """openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out certificate
        -subj /CN=geofed -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"""
    subprocess.run(request.split(), cwd=tmp_path, check=True)
    (tmp_path / "token").write_text("the-token-of-an-analyst")
    values = {f"<{name}>": (tmp_path / name).read_text() for name in ("certificate", "key")} | {
        "<source>": str(region / "council.gpkg"),
        "<agent token>": "the-token-of-a-coordinator",
        "<worker token>": "the-token-of-the-cluster",
        "<analyst token>": (tmp_path / "token").read_text(),
    }
    with ExitStack() as pods:
        values["https://geofed-agent:7471"] = pods.enter_context(pod("agent", tmp_path / "agent", values))["listening"]
        if base == "workers":
            worker = pods.enter_context(pod(base, tmp_path / "worker", values))
            values["https://geofed-workers:7490"] = worker["listening"]
        urls = pods.enter_context(pod(base, tmp_path / "coordinator", values, "coordinator"))
        flags = [
            "--server",
            urls["listening"],
            "--tls-ca",
            tmp_path / "certificate",
            "--token-file",
            tmp_path / "token",
        ]
        assert geofed("query", *flags, "--format=csv", "SELECT count(*) AS n FROM council.schools") == "n\n24\n"
        plan = geofed("query", *flags, "SET geofed.distribute = on; EXPLAIN ANALYZE SELECT * FROM council.schools")
        assert ("Worker 127.0.0.1" in plan) == (base == "workers")
        assert "golf_courses" not in geofed("tables", *flags)
        login = {"user": "analyst", "password": values["<analyst token>"], "sslrootcert": tmp_path / "certificate"}
        with psycopg.connect(urls["postgres"] + "/geofed?sslmode=verify-full", **login) as connection:
            assert connection.execute("SELECT count(*) FROM council.schools").fetchall() == [(24,)]


def test_the_compose_commands_start(region):
    """GeoPackages stand in for its databases, whose scripts tests/e2e/compose.rs runs."""
    services = yaml.safe_load((DEPLOY / "compose" / "compose.yaml").read_text())["services"]
    command = " ".join(services["coordinator"]["command"])
    with ExitStack() as stack:
        for name in ("hydro", "towns"):
            agent = services[name]
            environment = dict.fromkeys(agent["environment"], os.fspath(region / "council.gpkg"))
            _, urls = stack.enter_context(serving(*map(on_loopback, agent["command"]), env=environment))
            port = re.search(r"--listen=0\.0\.0\.0:(\d+)", " ".join(agent["command"]))[1]
            command = command.replace(f"http://{name}:{port}", urls["listening"])
        _, urls = stack.enter_context(serving(*on_loopback(command).split()))
        tables = geofed("tables", "--server", urls["listening"])
        assert "hydro.schools" in tables and "towns.schools" in tables
