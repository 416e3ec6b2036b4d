import { time } from '../../../src/operations/format.js'
import type { Point } from '../../../src/operations/series.js'
import { fill, h, svg } from './dom.js'

interface Line {
  readonly field: Exclude<keyof Point, 'agoMs'>
  readonly label: string
  /** The CSS class that sets the line's colour. */
  readonly kind: string
}

interface Shape {
  readonly lines: readonly Line[]
  readonly format: (value: number) => string
  readonly top?: number
  readonly log?: boolean
}

const [WIDTH, HEIGHT] = [600, 100]

/** Returns the axis ticks (bottom, middle and top), and a function that maps a value to 0..1. */
function scaleFor(values: number[], { top, log }: Shape) {
  const most = Math.max(...values, 0) || 1
  if (log) {
    const low = Math.floor(Math.log10(Math.min(most / 10, ...values.filter(Boolean))))
    const span = 2 * Math.ceil((Math.log10(most) - low) / 2)
    return {
      ticks: [0, 0.5, 1].map((at) => 10 ** (low + span * at)),
      place: (value: number) => Math.max(0, (Math.log10(value) - low) / span),
    }
  }
  const unit = 10 ** Math.floor(Math.log10(most))
  const end = top ?? ([1, 2, 4, 6, 8, 10].find((step) => step * unit >= most) ?? 10) * unit
  return { ticks: [0, end / 2, end], place: (value: number) => value / end }
}

export function chart(points: readonly Point[], shape: Shape): HTMLElement {
  const { lines, format } = shape
  const values = lines.flatMap(({ field }) => points.flatMap((point) => point[field] ?? []))
  const { ticks, place } = scaleFor(values, shape)
  const step = WIDTH / points.length

  const paths = lines.map(({ field, kind }) => {
    const steps = points.map((point, at) => {
      const value = point[field]
      if (value === null) return ''
      const move =
        (points[at - 1]?.[field] ?? null) === null ? `M${at * step},` : `L${(at + 0.5) * step},`
      const y = (HEIGHT * (1 - place(value))).toFixed(1)
      return (points[at + 1]?.[field] ?? null) === null
        ? `${move}${y}H${(at + 1) * step}`
        : move + y
    })
    return svg('path', { d: steps.join(''), class: `line ${kind}` })
  })
  const grid = svg('path', {
    d: [0, 0.5, 1].map((at) => `M0,${HEIGHT * at}H${WIDTH}`).join(''),
    class: 'grid',
  })
  const box = {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: 'none',
    role: 'img',
    'aria-label': lines.map(({ label }) => label).join(', '),
  }
  const plot = svg('svg', box, grid, paths)

  const legend = h('div', 'legend')
  const read = (point: Point | undefined) =>
    fill(
      legend,
      lines.map(({ field, label, kind }) => {
        const value = point?.[field] ?? null
        return h(
          'span',
          `key ${kind}`,
          `${label} `,
          h('b', '', value === null ? '–' : format(value)),
        )
      }),
    )
  read(points.at(-1))
  plot.onpointerleave = () => read(points.at(-1))
  plot.onpointermove = ({ clientX }) => {
    const { left, width } = plot.getBoundingClientRect()
    read(points[Math.floor(((clientX - left) / width) * points.length)])
  }

  const reach = (points[0]?.agoMs ?? 0) + (points.at(-1)?.agoMs ?? 0)
  return h(
    'div',
    'chart',
    h(
      'div',
      'y',
      ticks.toReversed().map((tick) => h('span', '', format(tick))),
    ),
    plot,
    h('div', 'x', h('span', '', `${time(reach)} ago`), h('span', '', 'now')),
    legend,
  )
}
