//! Child processes and a scratch folder that outlive nothing: not a failed test, not Ctrl-C, and
//! not `kill -9` of whoever started them.

use std::{
    collections::HashMap,
    fs::File,
    net::TcpListener,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
};

use super::ROOT;

/// The children join one process group. A shell outside it waits for our end of a pipe to close,
/// which it does however we end, and then kills the group and removes the folder.
pub struct Sandbox {
    pub folder: PathBuf,
    anchor: Child,
    reaper: Child,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("akash-ports-").tempdir().unwrap().keep();
        let spawn = |command: &mut Command| {
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            command.process_group(0).spawn().unwrap()
        };
        let anchor = spawn(&mut Command::new("cat"));
        let script =
            r#"read -r _; kill -s KILL -- "-$0"; rm -rf "$1" || { sleep 1; rm -rf "$1"; }"#;
        let reaper =
            spawn(Command::new("sh").args(["-c", script, &anchor.id().to_string()]).arg(&folder));
        Self { folder, anchor, reaper }
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Its output is appended to `<name>.log` in the folder.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Process {
        let log = self.folder.join(format!("{name}.log"));
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command.current_dir(&self.folder).process_group(self.anchor.id().try_into().unwrap());
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Process { child: Mutex::new(child), log }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.reaper.wait().ok();
        self.anchor.wait().ok();
    }
}

pub struct Process {
    child: Mutex<Child>,
    log: PathBuf,
}

pub fn signal(process: u32, name: &str) {
    let kill = format!("kill -s {name} {process}");
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn signal(&self, name: &str) {
        signal(self.id(), name);
    }

    /// `kill -9`.
    pub fn kill(&self) {
        let mut child = self.child.lock().unwrap();
        child.kill().ok();
        child.wait().ok();
    }

    pub fn exit_status(&self) -> Option<std::process::ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(30)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Waits until no other test that needs all the cores is running. The turn ends with the guard.
pub async fn heavy_turn() -> tokio::sync::MutexGuard<'static, ()> {
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    TURN.lock().await
}

/// While it lives, a thread spins for each core, as tenants' workloads do on a provider's one node.
pub struct BusyCores {
    is_over: Arc<AtomicBool>,
}

impl BusyCores {
    pub fn start() -> Self {
        let is_over = Arc::<AtomicBool>::default();
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            let is_over = is_over.clone();
            std::thread::spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    std::hint::spin_loop();
                }
            });
        }
        Self { is_over }
    }
}

impl Drop for BusyCores {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

/// A port that nothing listens on. It is below the ephemeral range, so that no outgoing connection
/// takes it before its process starts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = std::process::id() % 20 * 1000 + NEXT.fetch_add(1, Ordering::Relaxed);
        let port = u16::try_from(10_000 + offset % 20_000).unwrap();
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

/// What one of the project's scripts prints.
pub fn script(path: &str, args: &[&str]) -> String {
    let mut command = Command::new(Path::new(ROOT).join(path));
    let output = command.args(args).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{path} {args:?} failed");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

/// One of the programs of `tools/build`, fetched first if need be.
pub fn tool(name: &'static str) -> PathBuf {
    static FOUND: LazyLock<Mutex<HashMap<&str, PathBuf>>> = LazyLock::new(Mutex::default);
    let find = || script("tools/build", &[name]).into();
    FOUND.lock().unwrap().entry(name).or_insert_with(find).clone()
}

/// A checkout of release 0.3.0, with its programs in `bin`.
pub fn last_release() -> PathBuf {
    static FOLDER: LazyLock<String> = LazyLock::new(|| script("tools/release", &["5c79851"]));
    PathBuf::from(&*FOLDER)
}

/// The folder of the product's binaries: `AKASH_PORTS_E2E_BIN`, or else this build's.
pub fn programs() -> PathBuf {
    let built = || std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    std::env::var_os("AKASH_PORTS_E2E_BIN").map_or_else(built, PathBuf::from)
}

pub fn binary(name: &str) -> Command {
    binary_in(&programs(), name)
}

pub fn binary_in(folder: &Path, name: &str) -> Command {
    let mut command = Command::new(folder.join(name));
    // The user's own settings, and above all the user's cluster, stay out of it.
    command.env_clear().env("KUBECONFIG", "/nonexistent");
    command
}

#[derive(Debug)]
pub struct Output {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts that it failed, and said `why`.
    #[track_caller]
    pub fn refused(self, why: &str) {
        let said = self.stdout + &self.stderr;
        assert!(
            !self.success && said.contains(why),
            "expected a failure with {why:?}, got: {said}"
        );
    }
}

/// Runs a command to its end.
pub async fn run(command: Command, stdin: &[u8]) -> Output {
    let mut command = tokio::process::Command::from(command);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child =
        command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    tokio::io::AsyncWriteExt::write_all(&mut child.stdin.take().unwrap(), stdin).await.ok();
    let output = child.wait_with_output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Output {
        success: output.status.success(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}
