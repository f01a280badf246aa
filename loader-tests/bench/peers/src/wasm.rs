//! The call and the step, in a WebAssembly module under wasmtime.

use wasmtime::{Engine, Instance, Module, Store};

use crate::{Result, nanoseconds_each};

const FLOATS: usize = 600_000;

/// The step is vectorised and unrolled, as the native compiler has its loop.
const MODULE: &str = r#"
(module
  (memory (export "memory") 40)
  (global $total (mut i64) (i64.const 0))
  (func (export "add") (param $a i64) (param $b i64) (result i64)
    (global.set $total (i64.add (global.get $total) (i64.add (local.get $a) (local.get $b))))
    (global.get $total))
  (func (export "step") (param $end i32) (param $by f32) (local $at i32) (local $each v128)
    (local.set $each (f32x4.splat (local.get $by)))
    (loop $next
      (v128.store (local.get $at) (f32x4.add (v128.load (local.get $at)) (local.get $each)))
      (v128.store offset=16 (local.get $at) (f32x4.add (v128.load offset=16 (local.get $at)) (local.get $each)))
      (br_if $next (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 32))) (local.get $end))))))
"#;

fn instantiate() -> Result<(Store<()>, Instance)> {
    let engine = Engine::default();
    let mut store = Store::new(&engine, ());
    let instance = Instance::new(&mut store, &Module::new(&engine, MODULE)?, &[])?;
    Ok((store, instance))
}

pub(crate) fn call() -> Result<f64> {
    const COUNT: u64 = 2_000_000;
    let (mut store, instance) = instantiate()?;
    let add = instance.get_typed_func::<(u64, u64), u64>(&mut store, "add")?;
    let each = nanoseconds_each(COUNT, |n| _ = add.call(&mut store, (n, 1)).unwrap());
    assert_eq!(add.call(&mut store, (0, 0))?, COUNT * (COUNT + 1));
    Ok(each)
}

/// In microseconds. The floats are the host's, so they are copied into the module's memory and back.
pub(crate) fn step() -> Result<f64> {
    const COUNT: u64 = 50;
    let (mut store, instance) = instantiate()?;
    let step = instance.get_typed_func::<(u32, f32), ()>(&mut store, "step")?;
    let memory = instance.get_memory(&mut store, "memory").ok_or("it has no memory")?;
    let mut bytes = vec![0; FLOATS * size_of::<f32>()];
    let each = nanoseconds_each(COUNT, |_| {
        memory.write(&mut store, 0, &bytes).unwrap();
        step.call(&mut store, (bytes.len() as u32, 1.0)).unwrap();
        memory.read(&store, 0, &mut bytes).unwrap();
    });
    assert!(bytes.chunks(size_of::<f32>()).all(|own| own == (2.0 * COUNT as f32).to_le_bytes()));
    Ok(each / 1e3)
}
