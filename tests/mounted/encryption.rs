//! Encrypted volumes and their keys.

use crate::lab::{Lab, flip};

const KEY: &str = "-o key_file=key";

fn encrypted(flags: &str) -> Lab {
    let lab = Lab::new();
    lab.sh("echo 'open sesame' >key; echo other >wrong");
    lab.says(
        0,
        &format!("regenfs init --encrypt --key-file key {flags} NODES"),
        "lost pass phrase means lost data",
    );
    lab.mount(KEY);
    lab.fill();
    lab
}

#[test]
fn nothing_of_the_files_shows_on_the_nodes() {
    let lab = encrypted("--code rs:1+5");
    lab.sh("mkdir mnt/telltale-dir; (yes telltale-data || true) | head -c 3M >mnt/telltale-dir/file; ln -s telltale-target mnt/link
             setfattr -n user.telltale-name -v telltale-value mnt/src
            regenfs snapshot create mnt telltale-snapshot; echo telltale-tail >mnt/telltale-journal; sync mnt");
    assert_eq!(lab.status()["encrypted"], true);
    let pid = lab.pid();
    lab.sh(&format!(
        "regenfs status --json mnt >status; ! grep -a sesame log status /proc/{pid}/cmdline /proc/{pid}/environ"
    ));
    lab.python(&format!(
        "
        memory = open('/proc/{pid}/mem', 'rb', 0)
        for line in open('/proc/{pid}/maps'):
            start, end = (int(number, 16) for number in line.split()[0].split('-'))
            if line.split()[1] == 'rw-p':
                assert b'open sesame' not in os.pread(memory.fileno(), end - start, start), line
        "
    ));
    lab.signal("KILL");
    assert_eq!(lab.exits(1, "grep -rla 'telltale\\|sesame' d"), "");
    lab.mount(KEY);
    assert_eq!(lab.sh("cat mnt/telltale-journal; ls mnt/.snapshots"), "telltale-tail\ntelltale-snapshot\n");
    lab.verify();
}

#[test]
fn the_key_comes_from_a_file_a_command_or_a_terminal() {
    let lab = encrypted("");
    lab.unmount();
    lab.says(1, "setsid -w regenfs mount NODES mnt", "a pass phrase is needed");
    lab.says(1, "regenfs mount -o key_file=wrong NODES mnt", "is wrong");
    lab.says(1, "regenfs mount -o key_file=missing NODES mnt", "cannot read the key file");
    lab.says(1, "regenfs mount -o key_command=false NODES mnt", "has failed");
    lab.says(1, "setsid -w regenfs check NODES", "a pass phrase is needed");
    lab.says(1, "regenfs extract --key-file wrong --to out NODES", "is wrong");
    lab.sh("printf 'open sesame\\r\\n' >crlf; printf '#!/bin/sh\\nprintf \"open sesame\"' >'tell me'; chmod +x 'tell me'");
    for flags in
        ["--key-file crlf", "-o 'key_command=tell me'", "-o 'key_command=cat key'", "--key-file <(cat key)"]
    {
        lab.mount(flags);
        lab.verify();
        lab.unmount();
    }
    lab.python(
        "
        import pty
        child, terminal = pty.fork()
        if child == 0:
            os.chdir('..')
            os.execvp('bash', ['bash', '-c', 'regenfs mount -o log=log d/{1..6} mnt'])
        seen = b''
        for count, typed in enumerate([b'mistyped', b'open sesame'], 1):
            while seen.count(b'Pass phrase: ') < count: seen += os.read(terminal, 1000)
            time.sleep(0.3)
            os.write(terminal, typed + b'\\n')
        assert os.waitpid(child, 0)[1] == 0 and b'mistyped' not in seen
        ",
    );
    lab.verify();
    lab.sh("regenfs unmount mnt; regenfs check --key-file key NODES; regenfs extract -o key_file=key --to out d/{4..6}; diff -r src out/src");

    lab.says(2, "regenfs init --key-file key e/{1..3}", "--encrypt");
    lab.says(1, "regenfs init e/{1..3}; regenfs mount -o key_file=key e/{1..3} mnt", "not encrypted");
}

#[test]
fn pass_phrases_are_added_changed_and_removed() {
    let lab = encrypted("");
    lab.sh("for n in {1..8}; do echo phrase $n >key$n; done");
    lab.says(1, "regenfs key remove --key-file key mnt", "last pass phrase");
    lab.says(1, "regenfs key add --key-file wrong --new-key-file key1 mnt", "is wrong");
    lab.says(1, "regenfs key add --key-file key --new-key-file key mnt", "already");
    lab.sh("for n in {1..7}; do regenfs key add --key-file key --new-key-file key$n mnt; done");
    lab.says(1, "regenfs key add --key-file key --new-key-file key8 mnt", "all 8");
    lab.sh(
        "regenfs key change --key-file key --new-key-file key8 mnt; regenfs key remove --key-file key1 mnt",
    );
    lab.signal("KILL");

    lab.sh("regenfs key remove --slot 2 --key-file key8 NODES");
    let slots = lab.json(0, "regenfs key list --json NODES");
    let numbers: Vec<_> =
        slots.as_array().unwrap().iter().map(|slot| slot["slot"].as_u64().unwrap()).collect();
    assert_eq!(numbers, [0, 3, 4, 5, 6, 7]);
    for gone in ["key", "key1", "key2"] {
        lab.says(1, &format!("regenfs mount --key-file {gone} NODES mnt"), "is wrong");
    }
    lab.mount("--key-file key3");
    lab.verify();
}

#[test]
fn status_repair_and_scrub_need_no_key_even_after_a_crash() {
    let lab = encrypted("");
    lab.sh("head -c 60M /dev/urandom >big; cp big mnt; echo synced >mnt/note; sync mnt");
    lab.signal("KILL");
    lab.sh("rm -r d/2");
    assert_eq!(lab.json(3, "setsid -w regenfs status --json NODES")["tolerates"], 2);
    let repair = &lab.json(0, "setsid -w regenfs repair --json NODES")["repair"];
    assert!(repair["bytes_written"].as_u64() > Some(20 << 20));
    assert_eq!(repair["bytes_read"].as_u64().unwrap(), 2 * repair["bytes_written"].as_u64().unwrap());
    flip(&lab.shards("d/4")[0], 5000);
    assert_eq!(lab.json(0, "setsid -w regenfs scrub --json NODES")["nodes"][3]["bad_blocks"], 1);

    lab.sh("cp -a d spoilt; regenfs extract --key-file key --to out d/{2,4,6}; cmp big out/big; grep -q synced out/note");
    lab.mount(KEY);
    lab.sh("cmp big mnt/big; grep -q synced mnt/note");
    lab.healthy();

    for node in 1..=6 {
        let shard = &lab.shards(&format!("spoilt/{node}"))[0];
        let half = shard.metadata().unwrap().len() / 2;
        for offset in [half / 2, half + half / 2] {
            flip(shard, offset);
        }
    }
    lab.says(4, "regenfs scrub spoilt/*", "key_file");
    lab.says(4, "regenfs scrub -o key_file=key spoilt/*", "big");
}

#[test]
fn an_encrypted_pool_is_reshaped_and_repaired_without_the_key() {
    let lab = encrypted("--code rs:2+1 --compress lz4");
    lab.sh("seq 3000000 >text; cp text mnt; regenfs reshape --code oa:2+2 mnt d/{1..7}; regenfs unmount mnt; rm -r d/{1,7}");
    lab.nodes.replace("d/{1..7}".to_owned());
    lab.sh("regenfs repair NODES; rm -r d/{2,3}");
    lab.mount(KEY);
    lab.verify();
    lab.sh("cmp text mnt/text");
}
