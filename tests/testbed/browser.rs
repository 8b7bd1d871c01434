//! Chromium, driven through its DevTools pipe. All names under example.com lead to loopback, and no
//! other name resolves.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    sync::Mutex,
};

use super::*;

/// Where screenshots are saved, if anywhere.
const SCREENSHOTS: &str = "AKASH_PORTS_SCREENSHOTS";

struct Pipe {
    commands: ChildStdin,
    replies: BufReader<ChildStdout>,
    last_id: u64,
    events: Vec<Value>,
}

pub struct Browser {
    pipe: Mutex<Pipe>,
    session: Value,
    _process: Child,
    _sandbox: Sandbox,
}

impl Browser {
    pub async fn start() -> Self {
        let sandbox = Sandbox::new();
        let mut process = Command::new("sh")
            // Chromium's pipe is the file descriptors 3 and 4.
            .args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#])
            .arg(on_path("chromium"))
            .args(["--headless", "--remote-debugging-pipe", "--no-sandbox", "--disable-gpu"])
            .args(["--no-proxy-server", "--disable-background-networking", "--hide-scrollbars"])
            .args(["--ignore-certificate-errors", "--disable-dev-shm-usage"])
            .arg("--host-resolver-rules=MAP *.example.com 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg(format!("--user-data-dir={}", sandbox.folder.display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let commands = process.stdin.take().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let pipe = Mutex::new(Pipe { commands, replies, last_id: 0, events: Vec::new() });
        let mut browser = Self { pipe, session: Value::Null, _process: process, _sandbox: sandbox };

        let clipboard = json!({"permissions": ["clipboardReadWrite", "clipboardSanitizedWrite"]});
        browser.call("Browser.grantPermissions", clipboard).await;
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"})).await;
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = browser.call("Target.attachToTarget", attach).await["sessionId"].take();
        for domain in ["Network", "Runtime", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({})).await;
        }
        browser.call("Emulation.setFocusEmulationEnabled", json!({"enabled": true})).await;
        browser.emulate(1000, "light").await;
        browser
    }

    async fn call(&self, method: &str, params: Value) -> Value {
        let mut pipe = self.pipe.lock().await;
        pipe.last_id += 1;
        let mut command = json!({"id": pipe.last_id, "method": method, "params": params});
        if !self.session.is_null() {
            command["sessionId"] = self.session.clone();
        }
        pipe.commands.write_all(format!("{command}\0").as_bytes()).await.unwrap();
        loop {
            let mut bytes = Vec::new();
            let read = tokio::time::timeout(PATIENCE, pipe.replies.read_until(0, &mut bytes)).await;
            assert!(read.is_ok() && bytes.pop() == Some(0), "Chromium does not answer {method}");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == pipe.last_id {
                assert_eq!(message["error"], Value::Null, "{method}");
                return message["result"].take();
            }
            pipe.events.push(message);
        }
    }

    pub async fn open(&self, url: &str) {
        self.call("Page.navigate", json!({"url": url})).await;
        let is_loaded =
            format!("document.readyState === 'complete' && location.href.startsWith({url:?})");
        until("the page is loaded", || async {
            when(self.eval(&is_loaded).await, |is| *is == true)
        })
        .await;
    }

    /// `scheme` is light or dark.
    pub async fn emulate(&self, width: u32, scheme: &str) {
        let screen =
            json!({"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": width < 500});
        self.call("Emulation.setDeviceMetricsOverride", screen).await;
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.call("Emulation.setEmulatedMedia", features).await;
    }

    pub async fn eval(&self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        self.call("Runtime.evaluate", params).await["result"]["value"].take()
    }

    /// What a visitor can read.
    pub async fn text(&self) -> String {
        self.eval("document.body.innerText").await.as_str().unwrap_or_default().to_owned()
    }

    /// Waits until some element that `selector` matches shows all of `parts`.
    pub async fn until_shown(&self, selector: &str, parts: &[&str]) {
        let texts =
            format!("[...document.querySelectorAll({selector:?})].map(one => one.innerText)");
        let has_all = |text: &Value| parts.iter().all(|part| text.as_str().unwrap().contains(part));
        let probe =
            || async { when(self.eval(&texts).await, |all| items(all).iter().any(has_all)) };
        until(&format!("the page shows {parts:?}"), probe).await;
    }

    /// Presses Tab until an element that `selector` matches has the focus.
    pub async fn tab_to(&self, selector: &str) {
        for _ in 0..50 {
            if self.eval(&format!("document.activeElement.matches({selector:?})")).await == true {
                return;
            }
            self.press("Tab", 9, "").await;
        }
        panic!("the keyboard does not reach {selector}");
    }

    /// Types over what the field has.
    pub async fn type_into(&self, selector: &str, text: &str) {
        self.tab_to(selector).await;
        self.eval("document.activeElement.select()").await;
        self.call("Input.insertText", json!({"text": text})).await;
    }

    /// Types over what the field has, and presses Enter.
    pub async fn enter(&self, selector: &str, text: &str) {
        self.type_into(selector, text).await;
        self.press_enter().await;
    }

    pub async fn press_enter(&self) {
        self.press("Enter", 13, "\r").await;
    }

    async fn press(&self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text});
            self.call("Input.dispatchKeyEvent", event).await;
        }
    }

    async fn events(&self, method: &str) -> Vec<Value> {
        self.eval("0").await;
        let pipe = self.pipe.lock().await;
        let named = pipe.events.iter().filter(|event| event["method"] == method);
        named.map(|event| event["params"].clone()).collect()
    }

    /// The `url` and `headers` of each request so far.
    pub async fn requests(&self) -> Vec<Value> {
        let sent = self.events("Network.requestWillBeSent").await;
        sent.into_iter().map(|mut event| event["request"].take()).collect()
    }

    /// No script has thrown, and nothing has gone against the Content-Security-Policy.
    pub async fn assert_no_errors(&self) {
        let mut errors = self.events("Log.entryAdded").await;
        errors.retain(|event| event["entry"]["source"] == "security");
        errors.extend(self.events("Runtime.exceptionThrown").await);
        assert!(errors.is_empty(), "{errors:?}");
    }

    /// Asserts that the page needs no scrolling sideways, and saves a picture if those are asked for.
    pub async fn look(&self, name: &str) {
        let size = self
            .eval(
                "[document.documentElement.scrollWidth, document.documentElement.clientWidth, document.body.offsetHeight]",
            )
            .await;
        assert!(size[0].as_u64() <= size[1].as_u64(), "{name} is too wide: {size}");
        let Some(folder) = std::env::var_os(SCREENSHOTS) else { return };
        let clip = json!({"x": 0, "y": 0, "width": size[1], "height": size[2], "scale": 1});
        let params = json!({"clip": clip, "captureBeyondViewport": true});
        let picture = self.call("Page.captureScreenshot", params).await;
        let bytes = data_encoding::BASE64.decode(picture["data"].as_str().unwrap().as_bytes());
        std::fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), bytes.unwrap())
            .unwrap();
    }
}
