//! A host of a test's own: a shell with its own network, name, mounts, processes and shared memory.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::harness::{TCMESH, wait_for};

/// All its processes and segments go when it is dropped.
pub struct Host {
    shell: Child,
    folder: PathBuf,
    scripts: usize,
}

impl Host {
    /// Its shell works in `root/name`, with `tcmesh` on its path.
    pub fn new(root: &Path, name: &str) -> Self {
        let folder = root.join(name);
        fs::create_dir(&folder).unwrap();
        let programs = Path::new(TCMESH).parent().unwrap().display();
        let shell = Command::new("unshare")
            .args(
                "--net --ipc --uts --mount --pid --fork --kill-child --mount-proc bash -e"
                    .split(' '),
            )
            .env_clear()
            .env("PATH", format!("{programs}:/usr/sbin:/usr/bin:/sbin:/bin"))
            .env("HOME", &folder)
            .current_dir(&folder)
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let mut host = Self {
            shell,
            folder,
            scripts: 0,
        };
        host.run(&format!(
            "echo {name} >/proc/sys/kernel/hostname; ip link set lo up"
        ));
        host
    }

    /// Gives `guest` a cable to this host's bridge, and an address.
    pub fn plug_in(&mut self, guest: &mut Self, address: &str) {
        // The guest's id means nothing inside this host, so the cable is made from outside.
        let (own, id) = (self.shell.id(), guest.shell.id());
        let line = format!(
            "--target {own} --net ip link add name v{id} type veth peer name eth0 netns {id}"
        );
        assert!(
            Command::new("nsenter")
                .args(line.split(' '))
                .status()
                .unwrap()
                .success()
        );
        self.run(&format!(
            "ip link show switch || ip link add name switch up type bridge; ip link set v{id} master switch up"
        ));
        guest.run(&format!(
            "ip address add {address}/24 dev eth0; ip link set eth0 up"
        ));
    }

    /// Puts `text` in place of a file, for this host alone.
    pub fn replace(&mut self, path: &str, text: &str) {
        let own = self.folder.join(path.replace('/', "."));
        fs::write(&own, text).unwrap();
        self.run(&format!("mount --bind {} {path}", own.display()));
    }

    /// Runs commands in the shell, and gives what they printed. The first that fails fails the test.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        self.scripts += 1;
        let [commands, printed, done] = ["sh", "out", "done"]
            .map(|ending| self.folder.join(format!(".{}.{ending}", self.scripts)));
        fs::write(&commands, script).unwrap();
        let line = format!("source {commands:?} </dev/null >{printed:?} 2>&1\n: >{done:?}\n");
        self.shell
            .stdin
            .as_mut()
            .unwrap()
            .write_all(line.as_bytes())
            .unwrap();
        let mut ended = || done.exists() || self.shell.try_wait().unwrap().is_some();
        wait_for(script, || ended().then_some(()));
        let printed = fs::read_to_string(printed).unwrap_or_default();
        assert!(
            done.exists(),
            "in {:?}, this failed:\n{script}\nIt printed:\n{printed}",
            self.folder
        );
        printed
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.shell.kill();
        let _ = self.shell.wait();
    }
}
