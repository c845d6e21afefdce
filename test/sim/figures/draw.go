package main

import (
	"bytes"
	"image/color"
	"os"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// The colours are Okabe and Ito's, which stay apart for colour-blind readers.
var colours = []color.RGBA{{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {0, 0, 0, 255}}

func newPanel(title, x, y string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Legend.Top, p.Legend.Padding = true, 3
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 225}, color.Gray{Y: 225}
	p.Add(grid)
	return p
}

// setTimeAxes leaves room for the legend on the right, and cuts off the burst of deferred writes.
func setTimeAxes(p *plot.Plot) {
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, 2650, -100, 3300
	var ticks plot.ConstantTicks
	for ms := 0; ms <= 2000; ms += 500 {
		ticks = append(ticks, plot.Tick{Value: float64(ms), Label: strconv.Itoa(ms)})
	}
	p.X.Tick.Marker = ticks
}

func newLine(series int, points plotter.XYs) *plotter.Line {
	return &plotter.Line{XYs: points, LineStyle: draw.LineStyle{Color: colours[series], Width: vg.Points(1.3)}}
}

func addLine(p *plot.Plot, series int, name string, points plotter.XYs) {
	line := newLine(series, points)
	p.Add(line)
	if name != "" {
		p.Legend.Add(name, line)
	}
}

// addMarkedLine has hollow marks, so that series that coincide can all be seen.
func addMarkedLine(p *plot.Plot, series int, name string, points plotter.XYs) {
	shape := []draw.GlyphDrawer{draw.SquareGlyph{}, draw.RingGlyph{}, draw.CrossGlyph{}}[series]
	line := newLine(series, points)
	marks := &plotter.Scatter{XYs: points, GlyphStyle: draw.GlyphStyle{Color: colours[series], Radius: vg.Points(4), Shape: shape}}
	p.Add(line, marks)
	if name != "" {
		p.Legend.Add(name, line, marks)
	}
}

func save(path string, inches vg.Length, panels [][]*plot.Plot) error {
	image := vgimg.NewWith(vgimg.UseWH(7.5*vg.Inch, inches*vg.Inch), vgimg.UseDPI(110))
	const pad = 3 * vg.Millimeter
	tiles := draw.Tiles{Rows: len(panels), Cols: len(panels[0]), PadX: pad, PadY: pad, PadTop: pad, PadBottom: pad, PadLeft: pad, PadRight: pad}
	for row, canvases := range plot.Align(panels, tiles, draw.New(image)) {
		for column, canvas := range canvases {
			panels[row][column].Draw(canvas)
		}
	}
	var b bytes.Buffer
	if _, err := (vgimg.PngCanvas{Canvas: image}).WriteTo(&b); err != nil {
		return err
	}
	return os.WriteFile(path, b.Bytes(), 0o644)
}
