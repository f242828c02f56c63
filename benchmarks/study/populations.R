# Writes the data of spatstat and surveillance, and their own fits, as tables in a folder.
# Usage: Rscript populations.R FOLDER patterns|epidemic
arguments <- commandArgs(trailingOnly = TRUE)
keep <- function(table, name) write.csv(table, file.path(arguments[1], name), row.names = FALSE)

# A row for each corner of each ring of some polygons.
corners <- function(shapes) {
  do.call(rbind, lapply(shapes@polygons, function(shape) {
    do.call(rbind, lapply(seq_along(shape@Polygons), function(i) {
      ring <- shape@Polygons[[i]]
      data.frame(name = shape@ID, ring = i, hole = ring@hole, x = ring@coords[, 1], y = ring@coords[, 2])
    }))
  }))
}

if (arguments[2] == "patterns") {
  suppressMessages(library(spatstat))
  keep(setNames(as.data.frame(chorley), c("x", "y", "type")), "chorley.csv")
  keep(as.data.frame(Window(chorley)), "chorley_outline.csv")
  keep(as.data.frame(bei), "bei.csv")
  ground <- setNames(as.data.frame(bei.extra$elev), c("x", "y", "elev"))
  keep(cbind(ground, grad = as.data.frame(bei.extra$grad)$value), "bei_ground.csv")
  trees <- kppm(bei ~ elev + grad, "Thomas", data = bei.extra)
  ends <- confint(trees)
  keep(data.frame(name = rownames(ends), estimate = coef(trees), low = ends[, 1], high = ends[, 2]), "kppm.csv")
} else {
  suppressMessages({library(sp); library(surveillance)})
  data(imdepi)
  load(system.file("shapes", "districtsD.RData", package = "surveillance"))
  keep(corners(imdepi$W), "germany.csv")
  keep(corners(districtsD), "districts.csv")
  keep(imdepi$stgrid[imdepi$stgrid$BLOCK == 1, c("tile", "area", "popdensity")], "people.csv")

  split <- 1826  # days: five years are fitted, and two are scored
  endemic <- addSeason2formula(~ offset(log(popdensity)) + I(start / 365 - 3.5), period = 365, timevar = "start")
  # Cases lie at the centres of postcodes, where any narrow kernel would win, so both sides get them shaken:
  # by up to half the least distance between two centres, and by about a postcode's radius.
  set.seed(0)
  for (km in c("0.6", "5")) {
    cases <- untie(imdepi, amount = list(s = as.numeric(km)))
    places <- setNames(as.data.frame(coordinates(cases$events)), c("x", "y"))
    keep(cbind(time = cases$events$time, places, type = cases$events$type), paste0("imdepi_", km, ".csv"))
    score <- function(name, ...) {
      fitted <- twinstim(endemic, ..., data = cases, T = split, verbose = FALSE, cumCIF = FALSE)
      later <- twinstim(endemic, ..., data = cases, t0 = split, verbose = FALSE, cumCIF = FALSE,
                        optim.args = list(par = coef(fitted), fixed = TRUE))
      data.frame(name = name, log_likelihood = later$loglik / nobs(later))
    }
    keep(rbind(
      score("its endemic part alone", epidemic = ~0),
      score("a Gaussian kernel", epidemic = ~type, siaf = siaf.gaussian()),
      score("a power-law kernel", epidemic = ~type, siaf = siaf.powerlaw())
    ), paste0("twinstim_", km, ".csv"))
  }
}
