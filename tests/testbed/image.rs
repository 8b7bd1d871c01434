//! Container images, made from this machine's own programs, as none can be pulled on the node.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;
use tempfile::TempPath;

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

/// An image that has these programs, and the libraries that they load, where the `Dockerfile` puts
/// ours. With busybox among them, it has a shell. It is as `docker save` writes it.
pub async fn image(name: &str, programs: &[PathBuf], entrypoint: &[&str]) -> TempPath {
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
    let archive = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    shell(folder.path(), r#"tar -cf "$1" *.json layer.tar"#, &[archive.to_path_buf()]).await;
    archive
}

/// An image of the two programs in `folder`.
pub async fn operator_image(tag: &str, folder: &Path) -> TempPath {
    let programs = ["akash-port-operator", "akash-ports"].map(|name| folder.join(name));
    image(&format!("akash-port-operator:{tag}"), &programs, &["akash-port-operator"]).await
}

/// Gives an image to the node's containerd.
pub async fn load_archive(archive: &Path) {
    let mut import = Command::new("ctr");
    import.args(["--namespace", "k8s.io", "images", "import"]).arg(archive);
    run(import, b"").await.ok();
}
