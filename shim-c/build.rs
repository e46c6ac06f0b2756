fn main() {
    println!("cargo::rerun-if-changed=src/x86_64.S");
    cc::Build::new().file("src/x86_64.S").warnings_into_errors(true).compile("faasfs_shim");
}
