//! tokio's paused clock, which this crate's real timers leave alone.

use tokio::time::Instant as TokioInstant;

use crate::common::*;

tests!(real_time_neither_spins_nor_moves_a_paused_clock, tokios_own_timers_still_jump);

fn paused(test: impl Future<Output = Result<()>>) -> Result<()> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().start_paused(true).build()?.block_on(test)
}

fn real_time_neither_spins_nor_moves_a_paused_clock() -> Result<()> {
    paused(async {
        let (start, virtual_start, current) =
            (Instant::now(), TokioInstant::now(), Loop::current()?);
        Timer::after(ms(50)).await?;
        Timer::every(ms(25)).stream()?.take(2).count().await;
        let (sender, local) = condvar();
        let _local = Timer::after(ms(50)).once_local(move |_| sender.send(()))?;
        with_local(local).await??;
        current.set_io_collect_interval(ms(20));
        Timer::after(ms(50)).await?;
        assert!(start.elapsed() >= ms(200));
        assert_eq!(virtual_start.elapsed(), ZERO);
        assert!(current.iteration() < 100, "{} turns", current.iteration());
        Ok(())
    })
}

fn tokios_own_timers_still_jump() -> Result<()> {
    paused(async {
        let (virtual_start, real) = (TokioInstant::now(), Timer::after(HOUR).watch(drop)?);
        tokio::time::sleep(24 * HOUR).await;
        assert!(real.is_active() && virtual_start.elapsed() == 24 * HOUR);
        Ok(())
    })
}
