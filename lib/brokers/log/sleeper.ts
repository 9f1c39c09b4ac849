/** One wait at a time, which `wake` ends early. A `wake` with no wait under way does nothing. */
export class Sleeper {
  wake = (): void => {}

  sleep (duration: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, duration)
      this.wake = () => {
        clearTimeout(timer)
        resolve()
      }
    })
  }
}
