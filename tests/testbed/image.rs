//! Container images, made from this machine's own programs, as none can be pulled on the node.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;

use super::run;

/// A program of the system's.
pub fn on_path(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    let found = std::env::split_paths(&path).map(|folder| folder.join(name)).find(|p| p.exists());
    found.unwrap_or_else(|| panic!("{name} is not installed"))
}

async fn shell(folder: &Path, script: &str, args: &[PathBuf]) -> String {
    let mut command = Command::new("sh");
    command.current_dir(folder).args(["-ec", script, "sh"]).args(args);
    run(command, b"").await.ok()
}

/// Gives containerd an image that has these programs, and the libraries that they load, where the
/// `Dockerfile` puts ours. With busybox among them, it has a shell.
pub async fn load_programs(name: &str, programs: &[PathBuf], entrypoint: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let pack = r#"
        mkdir -p root/usr/local/bin && ln -s usr/local/bin root/bin
        cp "$@" root/bin
        cp -L --parents /etc/ssl/certs/ca-certificates.crt $(ldd "$@" | grep -o '[[:space:]]/[^ ]*' | sort -u) root
        [ ! -e root/bin/busybox ] || ln -s busybox root/bin/sh
        tar -cf layer.tar -C root . && sha256sum layer.tar"#;
    let digest = format!("sha256:{}", &shell(folder.path(), pack, programs).await[..64]);
    let config = json!({
        "os": "linux",
        "architecture": if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" },
        "config": {"Entrypoint": entrypoint, "Env": ["PATH=/usr/local/bin"]},
        "rootfs": {"type": "layers", "diff_ids": [digest]},
    });
    let manifest = json!([{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]);
    for (file, content) in [("config.json", config), ("manifest.json", manifest)] {
        fs::write(folder.path().join(file), content.to_string()).unwrap();
    }
    shell(folder.path(), "tar -cf image.tar *.json layer.tar", &[]).await;
    load_archive(&folder.path().join("image.tar")).await;
}

/// `archive` is as `docker save` writes it.
pub async fn load_archive(archive: &Path) {
    let mut import = Command::new("ctr");
    import.args(["--namespace", "k8s.io", "images", "import"]).arg(archive);
    run(import, b"").await.ok();
}
