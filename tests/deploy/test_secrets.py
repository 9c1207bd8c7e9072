import pytest

from tests.deploy.containers import bind_mounts, check_out, make_secrets_in
from tests.deploy.stack import COMPOSE, make_secrets
from tests.deploy.tools import run


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def logins(folder):
    return {line.partition(":")[0] for line in (folder / "mosquitto-passwords").read_text().splitlines()}


def test_it_makes_all_that_compose_mounts_and_no_two_alike(tmp_path):
    ours, theirs = tmp_path / "secrets", tmp_path / "other"
    printed = "".join(make_secrets(folder, "--simulator", "--gateway").stdout for folder in (ours, theirs))
    for secret in COMPOSE["secrets"].values():
        assert (tmp_path / secret["file"]).stat().st_mode & 0o777 == 0o644
    assert (ours.stat().st_mode & 0o777, (ours / "ca.key").stat().st_mode & 0o777) == (0o700, 0o600)
    values = [*contents(ours).values(), *contents(theirs).values()]
    assert len(set(values)) == len(values)
    assert all(len(value) >= 48 and value not in printed for value in values)


def test_running_it_again_adds_a_plant_and_changes_no_secret(tmp_path):
    make_secrets(tmp_path, "--plant", "G1")
    before = contents(tmp_path)
    make_secrets(tmp_path, "--plant", "G2")
    changed = {name for name, _ in contents(tmp_path).items() ^ before.items()}
    assert changed == {"mqtt/G2", "mosquitto-passwords"}
    assert logins(tmp_path) == {"dispatcher", "forecaster", "operator", "monitor", "G1", "G2"}
    (tmp_path / "mqtt/G1").unlink()
    make_secrets(tmp_path)
    assert "G1" not in logins(tmp_path)


def test_further_names_go_on_a_certificate_from_the_same_authority(tmp_path):
    make_secrets(tmp_path)
    authority = tmp_path / "first-ca.crt"
    authority.write_text((tmp_path / "ca.crt").read_text())
    make_secrets(tmp_path, "--host", "broker.example", "--host", "127.0.0.2")
    for name in ["-verify_hostname", "broker.example"], ["-verify_hostname", "mosquitto"], ["-verify_ip", "127.0.0.2"]:
        done = run("openssl", "verify", "-x509_strict", "-CAfile", authority, *name, tmp_path / "broker.crt")
        assert done.stdout.endswith(": OK\n")


@pytest.mark.parametrize(
    ("flag", "value"),
    [*(("--plant", name) for name in ["dispatcher", "a/b", "..", "a:b", "+", "a\nb", ""]), ("--host", "a, b")],
)
def test_a_bad_name_is_refused_before_anything_is_written(tmp_path, flag, value):
    done = make_secrets(tmp_path / "secrets", flag, value, check=False)
    assert done.returncode == 2 and repr(value) in done.stderr
    assert not list(tmp_path.iterdir())


def mode(path):
    return path.stat().st_mode & 0o777


def readers(path, top):
    """Which of its group and other users can reach a file from the folder `top`, and read it."""
    folders = [folder for folder in path.parents if folder.is_relative_to(top)]
    return {bit for bit in (0o040, 0o004) if mode(path) & bit and all(mode(each) & bit >> 2 for each in folders)}


@pytest.mark.parametrize("checkout_umask", [0o022, 0o027, 0o077], ids=oct)
@pytest.mark.parametrize("later_umask", [0o022, 0o027, 0o077], ids=oct)
def test_containers_can_read_what_they_mount_and_no_user_of_the_host_gains_by_it(tmp_path, checkout_umask, later_umask):
    deploy = check_out(top := tmp_path / "checkout", checkout_umask)
    (deploy / "secrets").mkdir()
    for name in "settings/fleet.toml", "secrets/grafana-admin", "../config/private.toml":
        (deploy / name).write_text("made by hand")
        (deploy / name).chmod(0o666 & ~later_umask)
    before = {path: readers(path, top) for path in top.rglob("*") if path.is_file()}
    make_secrets_in(deploy, later_umask, "--simulator", "--gateway")

    mounted = {source for service in COMPOSE["services"] for source in bind_mounts(deploy, service).values()}
    needed = [*mounted, *(path for source in mounted - {deploy / "../config"} for path in source.rglob("*"))]
    for path in [*needed, top / "config/six-unit.toml"]:
        wanted = 0o055 if path.is_dir() or path.suffix == ".sh" else 0o044
        assert mode(path) & 0o077 == wanted, path
    assert not [path for path in before if readers(path, top) - before[path]]
    assert not [path for path in (deploy / "secrets").rglob("*") if readers(path, top)]
    assert mode(deploy / "secrets/ca.key") == 0o600


def test_a_link_to_a_key_elsewhere_is_not_opened(tmp_path):
    deploy = check_out(tmp_path / "checkout", 0o077)
    (key := tmp_path / "elsewhere.key").touch(0o600)
    (deploy / "secrets").mkdir()
    for name in "secrets/linked.key", "settings/linked.key":
        (deploy / name).symlink_to(key)
    make_secrets_in(deploy, 0o077)
    assert mode(key) == 0o600
