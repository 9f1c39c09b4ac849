// A row is `{ work, unit, samples, targets?, limits? }`, the last three by contender. The first contender is the
// subject: every other line shows the subject's median divided by its own, and its target judges that ratio.
// A scenario whose figures cannot vary, such as a file's size, takes one sample and marks its rows `exact`.
import { median } from '../harness/measure.js'

export const figure = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 })

const times = (ratio) => `${figure(ratio)}×`

export const atMost = (bound) => ({ text: `≤ ${times(bound)}`, isMet: ({ ratio }) => ratio <= bound })
export const atLeast = (bound) => ({ text: `≥ ${times(bound)}`, isMet: ({ ratio }) => ratio >= bound })
export const below = (bound) => ({ text: `< ${times(bound)}`, isMet: ({ ratio }) => ratio < bound })

export const cheaperBy = (factor) => ({
  text: `≥ ${times(factor)} cheaper`,
  isMet: ({ ratio }) => ratio * factor <= 1,
  show: (ratio) => `${times(1 / ratio)} cheaper`
})

/** A bound on a contender's own median, in the row's unit. */
export const under = (bound) => ({ text: `< ${figure(bound)}`, isMet: ({ value }) => value < bound })

/** One line of cells for each contender. */
export function linesOf ({ work, unit, samples, targets = {}, limits, exact }) {
  const subject = median(Object.values(samples)[0])
  return Object.entries(samples).map(([contender, values], nth) => {
    const value = median(values)
    const [low, high] = [Math.min(...values), Math.max(...values)]
    const ratio = subject / value
    const target = targets[contender]
    return {
      work: nth === 0 ? work : '',
      contender,
      [exact ? 'value' : 'median']: `${figure(value)} ${unit}`.trim(),
      range: values.length > 1 ? `${figure(low)}–${figure(high)}` : '',
      ratio: nth === 0 || value === 0 ? '' : (target?.show ?? times)(ratio),
      target: target?.text ?? '',
      result: target ? (target.isMet({ ratio, value, low }) ? 'met' : '**missed**') : '',
      'limited by': limits?.[contender] ?? ''
    }
  })
}
