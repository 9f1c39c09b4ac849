// What every child process can tell about itself.
import { createHook } from 'node:async_hooks'
import { writeFileSync } from 'node:fs'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { now } from './clock.js'

/** Microseconds of user and system time, over all threads. */
export function cpu () {
  const { user, system } = process.cpuUsage()
  return user + system
}

export async function heap () {
  // Finalizers run between collections, and free more.
  for (let pass = 0; pass < 3; pass++) {
    global.gc()
    await nextTurn()
  }
  return process.memoryUsage().heapUsed
}

/** The heap, and the buffers that it keeps alive. */
export const retained = async () => await heap() + process.memoryUsage().arrayBuffers

/** Resident bytes, which include what zlib and the runtime allocate outside the heap. */
export async function memory () {
  if (globalThis.Bun) globalThis.Bun.gc(true)
  else await heap()
  return process.memoryUsage().rss
}

let resident

export async function watchMemory () {
  const watch = resident = { before: await memory(), peak: 0 }
  watch.timer = setInterval(() => { watch.peak = Math.max(watch.peak, process.memoryUsage.rss()) }, 2)
}

/** The most that the resident bytes have grown since `watchMemory()`, garbage included. */
export function peakGrowth () {
  clearInterval(resident.timer)
  return resident.peak - resident.before
}

let stall

export function watchStalls () {
  const watch = stall = { longest: 0, last: now() }
  watch.timer = setInterval(() => {
    const time = now()
    watch.longest = Math.max(watch.longest, time - watch.last)
    watch.last = time
  }, 1)
}

/** The longest wait, in milliseconds, of a timer that was due every millisecond. */
export async function longestStall () {
  await sleep(2)
  clearInterval(stall.timer)
  return stall.longest
}

const timers = new Set()
// Not process.getActiveResourcesInfo(), which leaves out timers that were unref()ed.
const timerHook = createHook({
  init: (id, type) => type === 'Timeout' && timers.add(id),
  destroy: (id) => timers.delete(id)
})

export function watchTimers () {
  timers.clear()
  timerHook.enable()
}

/** How many of the timers set since `watchTimers()` are still pending. */
export async function pendingTimers () {
  await nextTurn()
  await nextTurn()
  timerHook.disable()
  return timers.size
}

let session

export async function startProfile () {
  const { Session } = await import('node:inspector/promises')
  session = new Session()
  session.connect()
  await session.post('Profiler.enable')
  await session.post('Profiler.setSamplingInterval', { interval: 250 })
  await session.post('Profiler.start')
}

export async function saveProfile (path) {
  const { profile } = await session.post('Profiler.stop')
  session.disconnect()
  writeFileSync(path, JSON.stringify(profile))
}
