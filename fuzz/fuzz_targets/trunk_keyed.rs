#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    slimwire_fuzz::trunk_keyed::run(input);
});
