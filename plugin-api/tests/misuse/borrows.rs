use plugyard_api::prelude::*;

async fn keeps_the_borrow(this: This<Vec<u8>>) -> Result {
    let kept = this.update(|feature| feature)?;
    this.sleep(std::time::Duration::ZERO).await;
    kept.clear();
    Ok(())
}

fn stays_send(call: plugyard_api::Call<u8>, task: Task) -> impl Send {
    (call, task)
}

fn main() {}
