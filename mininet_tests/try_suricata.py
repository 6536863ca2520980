"""The manual's Suricata example. scripts/setup does not install Suricata, so this runs only when it is named."""

from mininet_tests.commands import save_manual_files
from mininet_tests.harness import eventually, request, start_lab


def test_suricata_passes_a_page_and_drops_the_admin_page(tmp_path, framework):
    save_manual_files(tmp_path)
    with start_lab(tmp_path / "guarded.yaml", framework) as lab:
        lab.accept(request("web", chain="suricata", bandwidth=10))
        lab.spawn("h2", ["python3", "-m", "http.server", "--directory", tmp_path, "80"])
        curl = ["curl", "-sS", "--noproxy", "*"]
        assert "admin.rules" in lab.run("h1", *curl, "--retry", 5, "--retry-connrefused", "http://10.0.0.2/").stdout
        assert lab.run("h1", *curl, "--max-time", 2, "http://10.0.0.2/admin", check=False).returncode == 28
        eventually(lambda: "[Drop]" in (tmp_path / "fast.log").read_text())
        assert lab.carries("h1", "h2", 5000, version=6)
