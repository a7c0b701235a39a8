#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    slimwire_fuzz::tunnel_round_trip::run(input);
});
