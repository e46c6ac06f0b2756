//! Everyday shell work, of the kinds that tend to slip past a preloaded library.

use crate::twin::same_output_and_tree;

#[test]
fn files_opened_inside_libc_are_found() {
    same_output_and_tree(&[
        "printf '%s\\n' pear fig apple > list; sort -o sorted list; uniq sorted unique; tee copy < list",
        "seq 200000 | TMPDIR=$M sort -S 64K -r | cksum; shuf -o list --random-source=/dev/zero list",
        "cp /usr/share/zoneinfo/Asia/Tokyo zone 2> /dev/null || : > zone; TZ=:$M/zone date -d @0",
    ]);
}

#[test]
fn offsets_are_shared_across_copies_forks_and_execs() {
    same_output_and_tree(&[
        "{ echo shell; env echo program; (echo subshell); echo shell; } > out; cat out",
        "exec 5< out 6<&5; read -n 3 a <&5; read b <&6; head -n 1 <&5; cat <&6; echo $a-$b",
        "exec 5>> log 6>> log; for n in 1 2 3; do echo a$n >&5; env echo b$n >&6; done; cat log",
        "exec 3> low; for n in 4 5 6 7 8 9 10 100 254 255 1023; do eval \"exec $n>&3\"; echo $n >&$n; done",
    ]);
}

#[test]
fn an_exec_may_fail_or_clear_the_environment() {
    same_output_and_tree(&[
        "echo text > f; env -i $(type -P cat) $M/f; env -u LD_PRELOAD bash -c 'env -i $(type -P wc) f'",
        "shopt -s execfail; exec 4< f; set +e; { exec $M/none; exec /none; } 2> /dev/null; cat <&4",
    ]);
}

#[test]
fn programs_and_scripts_run_from_the_mount() {
    same_output_and_tree(&[
        "mkdir bin; cp $(type -P basename bash) bin; bin/basename a/b; PATH=$M/bin:$PATH; type bash",
        r#"printf '#!%s -u\necho "$0" "$@"; ls $(dirname $0)\n' $M/bin/bash > bin/script
           printf '#!%s one two\n' $M/bin/script > nested; echo 'echo no interpreter' > bare
           chmod +x bin/script nested bare; bin/script a 'b c'; $M/nested three; env ./bare; . ./bare"#,
        "cp nested $T; $T/nested; ln -s $M/bin/basename $T/tool; $T/tool c/d; ln -s $T/nested back; ./back",
        "cp $(type -P dirname) bin/basename; bin/basename replaced/file",
    ]);
}

#[test]
fn a_program_is_listed_under_its_name() {
    same_output_and_tree(&[
        "cp $(type -P bash) shell; ./shell -c 'cat /proc/$$/comm; :'",
        r"printf '#!/bin/sh\ncat /proc/$$/comm; :' > script; chmod +x script; ./script",
    ]);
}

#[test]
fn the_working_directory_may_be_on_the_mount() {
    same_output_and_tree(&[
        "mkdir -p a/b; echo text > a/f; cd a/b; env pwd -P; bash -c 'cat ..//./../a/f'; realpath ../f",
        "cd a/b; mv ../../a ../../c; env pwd -P; readlink /proc/self/cwd; cat /proc/$$/cwd/../f",
        "env -C c cat f; cd $T; cat ../../mnt/faasfs/c/f; cd ../../mnt; ls; cat faasfs/c/f",
    ]);
}

#[test]
fn dot_dot_leads_out_of_the_mount() {
    same_output_and_tree(&[
        "echo out > ../../work/host/f; cat $T/f $M/../../work/../mnt/faasfs/../../work/host/f",
        "mkdir d; cd d; cp ../../../work/host/f .; mv f ../../../work/host/g; ls $T; cd -P ../../..; ls -d w*",
    ]);
}

#[test]
fn symlinks_lead_in_and_out() {
    same_output_and_tree(&[
        "mkdir d; echo inside > d/f; ln -s $M/d $T/in; ln -s ../../mnt/faasfs/d/f $T/near; cat $T/in/f $T/near",
        "ln -s $T out; ln -s ../../work/host/in round; echo new > out/in/g; cat round/g; ls out/ round/",
        "ln -s $M/made $T/dangling; echo made > $T/dangling; ln -s $T/made away; echo away > away; cat $T/made",
        "cd -P $T/in; pwd; realpath $T/in/../round/f; stat -c %F $T/in $T/in/; rm $T/near $T/in/g; ls",
        "mkdir $T/in/e; mv $T/in/f $T/in/e; ln $T/in/e/f $T/in/h; chmod 600 $T/in/h; cp -rL $T/in $T/c; ls -R $T/c",
    ]);
}

#[test]
fn descriptors_have_paths() {
    same_output_and_tree(&[
        "echo text > f; cat /dev/stdin < f; wc -c /dev/fd/7 7< f; readlink /proc/self/fd/0 < f",
        "echo one > g; echo two | tee -a /dev/stderr 2>> g; (echo three > /dev/stdout) > h; cat g h",
        "exec 7< f; rm f; cat /dev/fd/7 /proc/$$/fd/7; stat -Lc '%h %s' /dev/fd/7; cp /dev/fd/7 back",
        "exec 7< .; ls /dev/fd/7/; cat /proc/self/fd/7/back; diff <(cat back) /dev/stdin < back",
    ]);
}

#[test]
fn moving_and_copying_across_the_edge_keeps_attributes() {
    same_output_and_tree(&[
        "mkdir d; seq 50000 > d/f; ln d/f d/hard; ln -s f d/soft; mkfifo d/pipe; truncate -s 9M d/sparse
         chmod 2750 d; chmod 4711 d/f; touch -hd '1999-12-31 23:59:59.123456789' d/* d",
        "mv d $T; mv $T/d e; cp -a e f; stat -c '%n %A %y' e f e/* f/*; cat e/f > $T/f; cp $T/f g",
    ]);
}

#[test]
fn names_are_bytes() {
    same_output_and_tree(&[
        r#"touch -- $'\xff\xfe' $'tab\tand\nline' ' ' -rf '*' $'e\xcc\x81' $'\xc3\xa9' $(printf %0255d 0)
           mkdir $'\x80'; ln -s $'\xff\xfe' $'\x80/\x01'; touch $(printf %0256d 0) 2>&1 || ls -bR"#,
        r"mv $'\x80' $'\x81'; readlink $'\x81/\x01' | od -An -tx1; rm ' '",
    ]);
}

#[test]
fn a_fifo_connects_a_pipeline() {
    same_output_and_tree(&[
        "mkfifo pipe; seq 100000 > pipe & cksum < pipe; wait $!",
        "exec 3<> pipe; echo kept >&3; rm pipe; head -n 1 <&3",
    ]);
}

#[test]
#[ignore = "needs flock, find, sed and tar; run scripts/test"]
fn tools_that_lock_walk_and_edit_in_place() {
    same_output_and_tree(&[
        "flock lock bash -c 'flock -n lock true || echo held'; flock -n lock echo free",
        "mkdir -p d/{a,b}/{c,d}; echo old | tee d/{a,b}/{c,d}/f; find d -name f -execdir sed -i s/old/new/ {} +",
        "find $M -type f -newer lock | sort; sed -n 'w copy' d/a/c/f; grep -r new . | sort; find d/b -delete",
        "truncate -s 5M d/sparse; echo end >> d/sparse; tar -SC d -cf $T/tar .; mkdir x; tar -C x -xf $T/tar",
    ]);
}

#[test]
#[ignore = "needs jemalloc; run scripts/test"]
fn another_library_may_be_preloaded_too() {
    same_output_and_tree(&[
        "echo text > f; LD_PRELOAD=libjemalloc.so.2:$LD_PRELOAD sort f; LD_PRELOAD=libjemalloc.so.2 cp f g",
        "LD_PRELOAD=libjemalloc.so.2 bash -c 'cat g; grep -qF libjemalloc /proc/self/maps'",
    ]);
}
