//! Version control, compilers and the dynamic loader, working on the mount.

use crate::twin::{same_output, same_output_and_tree};

const SOURCES: &str = r#"mkdir -p lib bin
    echo 'int answer(void) { return ANSWER; }' > answer.c
    echo '#include <stdio.h>
        int answer(void); int main(void) { printf("%d\n", answer()); }' > main.c"#;

#[test]
fn libraries_on_the_mount_are_found_by_the_loader() {
    same_output(&[
        SOURCES,
        "cc -shared -fPIC -DANSWER=1 -o lib/libanswer.so answer.c; cc -o bin/plain main.c -Llib -lanswer
         cc -o bin/relative main.c -Llib -lanswer -Wl,-rpath,'$ORIGIN/../lib'
         cc -o $T/absolute main.c -Llib -lanswer -Wl,-rpath,$M/lib",
        "LD_LIBRARY_PATH=$M/lib bin/plain; LD_LIBRARY_PATH=lib bin/plain; bin/plain 2>&1 || echo $?",
        "$T/absolute",
        "bin/relative; cd /; $M/bin/relative; ln -s $M/bin/relative $T/link; $T/link",
        "cc -shared -fPIC -DANSWER=2 -o other.so answer.c; LD_PRELOAD=$M/other.so $T/absolute",
    ]);
}

#[test]
fn a_loaded_library_finds_its_neighbours() {
    same_output(&[
        SOURCES,
        r#"echo 'int answer(void); int twice(void) { return 2 * answer(); }' > twice.c
           echo '#include <dlfcn.h>
               #include <stdio.h>
               int main(int count, char **names) {
                   int (*twice)(void) = dlsym(dlopen(names[count - 1], RTLD_NOW), "twice");
                   printf("%d\n", twice());
               }' > load.c
           cc -shared -fPIC -DANSWER=21 -o lib/libanswer.so answer.c; cc -o $T/load load.c
           cc -shared -fPIC -o lib/twice.so twice.c -Llib -lanswer -Wl,-rpath,'$ORIGIN'"#,
        "$T/load $M/lib/twice.so; $T/load lib/twice.so",
    ]);
}

#[test]
fn a_library_may_have_much_thread_local_storage() {
    same_output(&[
        SOURCES,
        "echo '__thread char space[16000]; int answer(void) { return ++space[9]; }' > answer.c
         cc -shared -fPIC -ftls-model=initial-exec -o lib/libanswer.so answer.c
         cc -o $T/program main.c -Llib -lanswer; LD_LIBRARY_PATH=$M/lib $T/program",
    ]);
}

#[test]
fn the_loader_may_be_run_as_a_program() {
    same_output(&[
        "cp $(type -P basename) program; ldd program | grep -o 'libc.so.6 => [^ ]*'",
        "/lib64/ld-linux-x86-64.so.2 $M/program a/b",
    ]);
}

#[test]
#[ignore = "needs the compiler's sanitizer libraries; run scripts/test"]
fn sanitized_programs_run() {
    same_output(&[
        SOURCES,
        "cc -fsanitize=address -DANSWER=1 -o program main.c answer.c; ./program > out; cat out",
        "cp program $T; ASAN_OPTIONS=detect_leaks=0 $T/program",
    ]);
}

#[test]
#[ignore = "needs make; run scripts/test"]
fn make_rebuilds_exactly_what_changed() {
    same_output(&[
        SOURCES,
        r"printf '%s\n' 'CFLAGS = -O1 -MMD -DANSWER=42' 'program: main.o libanswer.a ; $(CC) -o $@ $^' \
            'libanswer.a: answer.o ; $(AR) rcs $@ $^' 'check: program ; ./program' '-include *.d' > Makefile
          TMPDIR=$M make -j 4 | sort; ./program; ls",
        "make check; strip program; ./program",
        "sleep 0.05; echo 'int answer(void) { return 7; }' > answer.c; make; ./program; make",
    ]);
}

#[test]
#[ignore = "needs git; run scripts/test"]
fn git() {
    let steps = [
        // A detached clean-up would outlive its transaction.
        "git config --global gc.autoDetach false; git init -qb main repo
         cd repo; mkdir src; for n in {1..60}; do seq $n 900 > src/$n; done
         ln -s src/1 link; git add .; git commit -qm first; git status --short; git rev-parse HEAD",
        "cd repo; git switch -qc side; git mv src lib; git commit -qm moved; git switch -q main
         echo more >> src/7; chmod +x src/8; git status --short; git commit -qam changed; git merge -q side",
        "cd repo; printf '#!/bin/sh\\necho hooked > hooked' > .git/hooks/pre-commit; chmod +x .git/hooks/pre-commit
         git commit -q --allow-empty -m empty; cat hooked; git gc -q --aggressive --prune=now; git fsck --strict",
        "git clone -q repo linked; git clone -q file://$M/repo packed; git clone -q repo $T/out; git clone -q $T/out back
         for clone in linked packed back; do git -C $clone fsck; git -C $clone log --format='%H %s'; done",
        "cd back; git status --short; git worktree add -q ../tree; echo x > lib/1; git stash -q; git grep -c 900",
    ];
    let identity =
        "export GIT_{AUTHOR,COMMITTER}_{NAME=Test,EMAIL=test@example.com,DATE='1000000000 +0000'}";
    let steps = steps.map(|step| format!("{identity}; {step}"));
    same_output(&steps.each_ref().map(String::as_str));
}

#[test]
#[ignore = "needs rsync; run scripts/test"]
fn rsync() {
    same_output_and_tree(&[
        "mkdir -p $T/from/d; cd $T/from; seq 300000 > big; ln big d/hard; ln -s big soft; mkfifo pipe
         truncate -s 8M sparse; chmod 640 big; touch -hd 2010-01-01 * d/* .; rsync -aHSX ./ $M/copy",
        "rsync -aHXic $T/from/ copy; echo more >> $T/from/big; rm $T/from/soft
         rsync -aH --inplace --no-whole-file --delete $T/from/ copy; rsync -aHi copy/ $T/back | sort",
        "rsync -a --link-dest=$M/copy copy/ snapshot; rsync -ai snapshot/ copy",
    ]);
}
