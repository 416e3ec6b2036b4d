const [WIDTH, LEFT, RIGHT, ROW, TOP] = [720, 250, 70, 26, 44]

/** Horizontal bars, as SVG with a background of its own. Each row is `[label, value, highlighted]`. */
export function barChart(title, rows) {
  const height = TOP + rows.length * ROW + 12
  const scale = (WIDTH - LEFT - RIGHT) / Math.max(...rows.map(([, value]) => value))
  const bars = rows.map(([label, value, highlighted], index) => {
    const [y, width] = [TOP + index * ROW, Math.round(value * scale)]
    return `  <g font-weight="${highlighted ? 'bold' : 'normal'}">
    <text x="${LEFT - 10}" y="${y + 14}" text-anchor="end">${label}</text>
    <rect x="${LEFT}" y="${y}" width="${width}" height="18" rx="2" fill="${highlighted ? '#1f6feb' : '#9aa4b2'}"/>
    <text x="${LEFT + width + 8}" y="${y + 14}">${value.toLocaleString('en')}</text>
  </g>`
  })
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
  <title>${title}</title>
  <rect width="100%" height="100%" rx="6" fill="#fff"/>
  <text x="16" y="26" font-size="15" font-weight="bold">${title}</text>
${bars.join('\n')}
</svg>
`
}
