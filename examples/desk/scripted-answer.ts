import { setTimeout } from 'node:timers/promises'

const WORDS = `Thank you for your patience. Please turn the printer off, wait for ten seconds, and turn it on again.
If the light still blinks after that, tell us its colour, and we will send you a new one today.`.split(/\s/)

/** A STAND-IN for a language model: it always gives the same words. Call your model here, and pass it `signal`. */
export async function * scriptedAnswer (signal: AbortSignal) {
  signal.addEventListener('abort', () => console.log('The scripted answer was stopped.'))
  for (const word of WORDS) yield await setTimeout(100, `${word} `, { signal })
}
